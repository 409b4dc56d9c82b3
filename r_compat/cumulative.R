# The cumulative regressogram of McKeague & Zhang, the band of their section 2, and the test of their section 3.

# Boxes are numbered with the last axis running fastest. Each holds its right edges, and the first its left ones too.
locate <- function(x, edges) {
  code <- 0
  for (k in seq_along(edges))
    code <- code * (length(edges[[k]]) - 1) + cut(x[, k], edges[[k]], labels = FALSE, include.lowest = TRUE) - 1
  code + 1
}

# The volume of each box that lies below a point.
below <- function(edges, point) c(Reduce(kronecker, lapply(seq_along(edges), function(k)
  pmin(pmax(point[k] - utils::head(edges[[k]], -1), 0), diff(edges[[k]])))))

# The quantile of the supremum of a Brownian bridge over [0, 1/2], by reflection.
bridge_quantile <- function(alpha) {
  k <- -20:20
  inside <- function(c) stats::integrate(Vectorize(function(y)
    sum((-1)^k * stats::dnorm(y, 2 * k * c, sqrt(0.5))) * sqrt(2) * exp(-y^2)), -c, c, rel.tol = 1e-12)$value
  stats::uniroot(function(c) inside(c) - 1 + alpha, c(0.3, 4), tol = 1e-13)$root
}

regressogram <- function(part, detrend) {
  volume <- below(part$edges, rep(Inf, length(part$edges)))
  bin <- locate(part$x, part$edges)
  count <- tabulate(bin, length(volume))
  used <- count >= part$least
  bin[!used[bin]] <- NA
  fits <- lapply(split(seq_along(bin), bin), function(rows) {
    y <- part$y[rows]
    level <- stats::lm.fit(matrix(1, length(y)), y)
    line <- stats::lm.fit(cbind(1, scale(part$x[rows, , drop = FALSE], scale = FALSE)), y)
    c(level$coefficients, mean(level$residuals^2), sum(line$residuals^2), line$df.residual)
  })
  table <- matrix(0, length(volume), 4)
  table[used, ] <- do.call(rbind, fits)
  variance <- table[, 2]
  if (detrend) {
    borrowed <- pmax(part$min_dof - table[, 4], 0)
    variance <- used * (table[, 3] + borrowed * sum(table[, 3]) / max(sum(table[, 4]), 1)) / (table[, 4] + borrowed)
  }
  shares <- matrix(apply(part$points, 1, below, edges = part$edges), length(volume))
  spread <- volume * variance / pmax(count, 1)
  total <- sum(volume * spread)
  list(
    count = count, mean = table[, 1], variance = variance, weight = ifelse(is.na(bin), 0, (volume / count)[bin]),
    Lambda = c(table[, 1] %*% shares), Gamma = c(variance %*% shares),
    half_width = bridge_quantile(0.05) * sqrt(total) * (1 + c(spread %*% shares) / total)
  )
}

# Conditional least squares, and the Wald statistic of the residuals' increments in its likelihood-ratio form.
goodness <- function(y, weights, design, null, start) {
  if (is.null(null)) {
    fit <- stats::lm(y ~ 0 + design)
    gradient <- design
  } else {
    fit <- stats::nls(y ~ null(theta), start = list(theta = start),
                      control = list(tol = 1e-7, maxiter = 200, warnOnly = TRUE, nDcentral = TRUE))
    if (fit$convInfo$finTol > 1e-5) stop("nls did not converge: ", fit$convInfo$stopMessage)
    gradient <- as.matrix(fit$m$gradient())
  }
  residual <- c(stats::residuals(fit))
  decomposition <- qr(gradient)
  influence <- qr.resid(decomposition, weights)
  shape <- svd(sweep(influence, 2, pmax(sqrt(colSums(weights^2)), 1e-300), `/`))
  scores <- shape$u[, shape$d^2 > 1e-7, drop = FALSE] * residual
  wald <- if (ncol(scores)) sum(qr.fitted(qr(scores), rep(1, length(y)))) else NaN
  statistic <- -length(y) * log1p(-wald / length(y))
  full <- decomposition$rank == ncol(gradient)
  errors <- if (!full) NaN * gradient[1, ] else
    sqrt(rowSums(backsolve(qr.R(decomposition), t(qr.Q(decomposition) * residual))^2))
  list(params = stats::coef(fit), bse = errors, statistic = statistic, df = ncol(scores),
       pvalue = stats::pchisq(statistic, ncol(scores), lower.tail = FALSE))
}

function(parts, detrend, design, null, start) {
  fits <- lapply(parts, regressogram, detrend)
  weights <- NULL
  for (k in seq_along(parts)) {
    if (is.null(parts[[k]]$cells)) return(list(parts = fits))
    stratum <- rep(seq_along(parts), vapply(parts, function(part) length(part$y), 0))
    member <- outer(locate(parts[[k]]$x, parts[[k]]$cells), seq_len(prod(lengths(parts[[k]]$cells) - 1)), `==`)
    block <- matrix(0, length(stratum), ncol(member))
    block[stratum == k, ] <- fits[[k]]$weight * (member & !is.na(member))
    weights <- cbind(weights, block)
  }
  y <- unlist(lapply(parts, `[[`, "y"))
  list(parts = fits, test = tryCatch(goodness(y, weights, design, null, start), error = conditionMessage))
}
