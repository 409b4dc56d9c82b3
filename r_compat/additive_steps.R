# The likelihood of an additive fit on the discrete clock, which msm lacks. It follows additive.R.
# The rows are one step apart. All paths go forward together, and start afresh wherever the state is certain.
step_likelihood <- function(fit) {
  rows <- fit$rows
  moves <- which(t(fit$chain$allowed), arr.ind = TRUE)
  identity <- diag(ncol(fit$possible))
  leaves <- identity[moves[, 2], , drop = FALSE]
  reaches <- identity[moves[, 1], , drop = FALSE]
  opens <- !duplicated(rows$subject)
  is_certain <- rows$verified & rowSums(fit$possible) == 1
  ends <- which(!opens)
  restarts <- opens[ends - 1] | is_certain[ends - 1]
  by_position <- split(ends, sequence(tabulate(cumsum(restarts))))

  function(coefficients) {
    support <- fit$possible %*% t(confusion(fit, coefficients))
    support[opens, ] <- sweep(support[opens, , drop = FALSE], 2, first_chances(fit, coefficients), `*`)
    support[rows$verified, ] <- fit$possible[rows$verified, ]
    odds <- exp(fit$design %*% t(slot_table(fit, coefficients)))
    staying <- 1 / (1 + odds %*% leaves)
    chance <- ifelse(opens, rowSums(support), 1)
    belief <- support / chance
    for (now in by_position) {
      stays <- belief[now - 1, , drop = FALSE] * staying[now - 1, , drop = FALSE]
      arrivals <- (tcrossprod(stays, leaves) * odds[now - 1, , drop = FALSE]) %*% reaches
      joint <- (stays * (!rows$entered[now]) + arrivals * (!rows$stayed[now])) * support[now, , drop = FALSE]
      chance[now] <- rowSums(joint)
      belief[now, ] <- joint / chance[now]
    }
    sum(rows$weight * log(chance))
  }
}

function(fit, ours) list(step = check_maximum(fit, ours, step_likelihood))
