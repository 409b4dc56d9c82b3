# mgcv on an additive fit whose moves are all dated, which makes it a Poisson regression. It follows additive.R.

# A row for each stretch of time and each move out of its state.
at_risk <- function(fit) {
  rows <- fit$rows
  state <- max.col(fit$possible, "first")
  for (k in which(rows$stayed)) state[k] <- state[k - 1]
  moves <- which(t(fit$chain$allowed), arr.ind = TRUE)
  starts <- which(duplicated(rows$subject, fromLast = TRUE))
  pairs <- which(outer(state[starts], moves[, 2], `==`), arr.ind = TRUE)
  row <- starts[pairs[, 1]]
  move <- pairs[, 2]
  design <- matrix(0, length(row), max(fit$index))
  for (column in seq_len(ncol(fit$index))) {
    filled <- which(fit$index[move, column] > 0)
    design[cbind(filled, fit$index[move[filled], column])] <- fit$design[row[filled], column]
  }
  list(
    row = row,
    move = move,
    design = design,
    count = as.numeric(state[row + 1] == moves[move, 1]),
    exposure = log(rows$time[row + 1] - rows$time[row]),
    weight = rows$weight[row]
  )
}

# mgcv's maximum under our penalty, from its own start.
with_our_penalty <- function(fit, risk) {
  X <- risk$design %*% fit$directions
  penalty <- crossprod(fit$directions, fit$prior_precision %*% fit$directions)
  penalty <- (penalty + t(penalty)) / 2
  found <- mgcv::gam(count ~ X - 1 + offset(known),
    family = stats::poisson(), weights = weight,
    data = c(risk[c("count", "weight")], list(X = X, known = risk$exposure + c(risk$design %*% fit$prior_centre))),
    H = penalty, control = list(epsilon = 1e-10)
  )
  c(fit$prior_centre + fit$directions %*% stats::coef(found))
}

# mgcv's own bases and smoothness. Returns both log rates at some quantiles of each move's, with mgcv's errors.
with_its_own_smooths <- function(fit, risk, ours) {
  data <- risk[c("count", "weight", "exposure")]
  smooths <- character()
  replaced <- integer()
  for (term in Filter(function(term) term$is_smooth, fit$terms)) {
    line <- fit$index[, term$columns[1]]
    for (owner in setdiff(line, 0)) {
      data[[paste0("x", owner)]] <- fit$design[risk$row, term$columns[1]]
      # An ordered factor gives a smooth to its second level alone.
      data[[paste0("has", owner)]] <- ordered(line[risk$move] == owner, c(FALSE, TRUE))
      smooths <- c(smooths, sprintf("s(x%d, by = has%d, k = %d)", owner, owner, length(term$columns) + 1))
    }
    replaced <- c(replaced, fit$index[, term$columns])
  }
  data$X <- risk$design[, -setdiff(replaced, 0), drop = FALSE]
  formula <- stats::reformulate(c("X", smooths, "offset(exposure)"), "count", intercept = FALSE)
  found <- mgcv::gam(formula, family = stats::poisson(), data = data, weights = weight, method = "REML")
  theirs <- mgcv::predict.gam(found, se.fit = TRUE)
  mine <- c(risk$design %*% ours)
  shown <- unlist(lapply(split(seq_along(mine), risk$move), function(rows) {
    rows[order(mine[rows])][ceiling(length(rows) * c(0.1, 0.3, 0.5, 0.7, 0.9))]
  }))
  data.frame(
    move = risk$move,
    ours = mine,
    theirs = c(theirs$fit) - risk$exposure,
    error = c(theirs$se.fit)
  )[shown, ]
}

function(fit, ours, own_smooths) {
  risk <- at_risk(fit)
  list(coefficients = with_our_penalty(fit, risk), own = if (own_smooths) with_its_own_smooths(fit, risk, ours))
}
