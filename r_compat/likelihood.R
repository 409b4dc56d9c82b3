# Maximise the kernel-weighted likelihood of a chain at one point, local constant or local linear.
#
# Each pair has a matrix of its own, held as one row of an n × S² matrix. A "dual" is such a stack with its derivative
# in one direction. The derivative of e'F(A)c in all of A is the transposed derivative of F in the direction ce'.

stack_product <- function(A, B, size) {
  rows <- rep(seq_len(size), size)
  columns <- rep(seq_len(size), each = size)
  total <- 0
  for (k in seq_len(size))
    total <- total + A[, rows + size * (k - 1), drop = FALSE] * B[, k + size * (columns - 1), drop = FALSE]
  total
}

dual_product <- function(X, Y, size) list(
  stack_product(X[[1]], Y[[1]], size),
  stack_product(X[[1]], Y[[2]], size) + stack_product(X[[2]], Y[[1]], size)
)

dual_power <- function(X, power, size) {
  result <- X
  digits <- floor(log2(power))
  for (digit in rev(seq_len(max(digits))) - 1) {
    for (squaring in c(TRUE, FALSE)) {
      rows <- which(digits > digit & (squaring | power %/% 2^digit %% 2 == 1))
      if (!length(rows)) next
      take <- function(dual) lapply(dual, function(part) part[rows, , drop = FALSE])
      step <- dual_product(take(result), take(if (squaring) result else X), size)
      result[[1]][rows, ] <- step[[1]]
      result[[2]][rows, ] <- step[[2]]
    }
  }
  result
}

dual_exponential <- function(X, time, size) {
  pieces <- 2^pmax(ceiling(log2(8 * rowSums(abs(X[[1]])) * time)), 0)
  X <- lapply(X, `*`, time / pieces)
  identity <- matrix(diag(size), length(time), size^2, byrow = TRUE)
  series <- list(identity + X[[1]] / 8, X[[2]] / 8)
  for (order in 7:1) {
    series <- lapply(dual_product(X, series, size), `/`, order)
    series[[1]] <- series[[1]] + identity
  }
  dual_power(series, pieces, size)
}

# When all pairs share one matrix, both clocks give a mixture of its powers (by uniformisation, if continuous).
# Returns NULL if that takes too many powers.
dual_mixture <- function(A, end, pairs, continuous) {
  size <- nrow(A)
  rate <- if (continuous) max(-diag(A), 1e-100) else 1
  last <- if (continuous) stats::qpois(1e-18, rate * max(pairs$gap), lower.tail = FALSE) + size else max(pairs$gap)
  group <- match(paste(pairs$origin, pairs$destination), unique(paste(pairs$origin, pairs$destination)))
  first <- which(!duplicated(group))
  if (last > 1000 || last * (length(first) * size^2 + nrow(pairs)) > 2e7) return(NULL)
  mix <- outer(rate * pairs$gap, 0:last, if (continuous) function(mean, k) stats::dpois(k, mean) else `==`)
  step <- if (continuous) diag(size) + A / rate else A
  place <- cbind(seq_len(length(first) * size), pairs$origin[first])
  power <- diag(size)
  change <- matrix(0, length(first) * size, size)
  powers <- matrix(0, last + 1, size^2)
  changes <- array(0, c(length(first), size^2, last + 1))
  for (k in 0:last + 1) {
    powers[k, ] <- power
    changes[, , k] <- change
    change <- change %*% step
    change[place] <- change[place] + tcrossprod(end[first, , drop = FALSE], power) / rate
    power <- power %*% step
  }
  slope <- matrix(0, nrow(pairs), size^2)
  for (g in seq_along(first)) slope[group == g, ] <- tcrossprod(mix[group == g, , drop = FALSE], changes[g, , ])
  list(mix %*% powers, slope)
}

# Each pair's probability, or its density for an exact entry, and the derivative of its logarithm in the pair's matrix.
pair_terms <- function(A, pairs, chain, shared) {
  size <- nrow(chain$allowed)
  n <- nrow(A)
  entry <- function(i, j) cbind(rep(seq_len(n), size), c(i + size * (j - 1)))
  states <- rep(seq_len(size), each = n)
  exact <- chain$exact[pairs$destination] & pairs$origin != pairs$destination
  end <- ifelse(rep(exact, size), A[entry(states, pairs$destination)], states == pairs$destination)
  direction <- 0 * A
  direction[entry(states, pairs$origin)] <- end
  found <- if (shared) dual_mixture(matrix(A[1, ], size), matrix(end, n), pairs, chain$continuous)
  if (is.null(found))
    found <- (if (chain$continuous) dual_exponential else dual_power)(list(A, direction), pairs$gap, size)
  reached <- found[[1]][entry(pairs$origin, states)]
  chance <- rowSums(matrix(reached * end, n))
  slope <- found[[2]][, t(matrix(seq_len(size^2), size)), drop = FALSE]
  slope[entry(states, pairs$destination)] <- slope[entry(states, pairs$destination)] + exact * reached
  list(log = log(pmax(chance, 0)), slope = slope / chance)
}

# The parameters are the square roots of the rates or probabilities, which puts a zero in the interior, then the slopes
# of the log rates or log odds.
local_model <- function(pairs, offsets, ridge, chain) {
  size <- nrow(chain$allowed)
  cells <- which(chain$allowed | (!chain$continuous & diag(size) == 1))
  from <- row(chain$allowed)[cells]
  moving <- chain$allowed[cells]
  leaves <- outer(from, seq_len(size), `==`) * 1
  diagonal <- seq(1, size^2, size + 1)
  roots <- seq_along(cells)
  penalty <- c(0 * roots, rep(ridge, sum(moving)))
  matrices <- function(sizes) {
    A <- matrix(0, nrow(sizes), size^2)
    totals <- sizes %*% leaves
    A[, cells] <- if (chain$continuous) sizes else sizes / totals[, from]
    if (chain$continuous) A[, diagonal] <- -totals
    A
  }
  evaluate <- function(p) {
    tilt <- matrix(1, nrow(pairs), length(cells))
    tilt[, moving] <- exp(pmin(offsets %*% matrix(p[-roots], ncol(offsets), sum(moving)), 50))
    sizes <- sweep(tilt, 2, p[roots]^2, `*`)
    A <- matrices(sizes)
    terms <- pair_terms(A, pairs, chain, ncol(offsets) == 0)
    slope <- terms$slope[, cells, drop = FALSE]
    slope <- if (chain$continuous) slope - terms$slope[, diagonal[from], drop = FALSE] else
      (slope - ((slope * A[, cells]) %*% leaves)[, from]) / (sizes %*% leaves)[, from]
    scores <- cbind(
      sweep(slope * tilt, 2, 2 * p[roots], `*`),
      (slope * sizes)[, rep(which(moving), each = ncol(offsets)), drop = FALSE] * c(offsets)
    )
    llf <- sum(pairs$weight * terms$log)
    list(llf = llf, value = llf - sum(penalty * p^2) / 2,
         gradient = colSums(pairs$weight * scores) - penalty * p, scores = scores)
  }
  list(cells = cells, from = from, penalty = penalty, evaluate = evaluate,
       matrix = function(p) matrix(matrices(t(p[roots]^2)), size))
}

# nlminb, in coordinates that the outer product of the scores makes round.
climb <- function(model, start, weight, floor) {
  last <- model$evaluate(start)
  if (!is.finite(last$value)) stop("the likelihood underflows at the starting values")
  curvature <- crossprod(sqrt(weight) * last$scores)
  root <- chol(curvature + diag(model$penalty + floor + 1e-6 * diag(curvature), length(start)))
  base <- last$value
  seen <- 0 * start
  at <- function(z) {
    if (!identical(z, seen)) last <<- model$evaluate(start + backsolve(root, z))
    seen <<- z + 0
    last
  }
  loss <- function(z) if (all(is.finite(c(at(z)$value, at(z)$gradient)))) base - at(z)$value - 1 else Inf
  gradient <- function(z) -backsolve(root, at(z)$gradient, transpose = TRUE)
  found <- stats::nlminb(0 * start, loss, gradient, control = list(iter.max = 150, eval.max = 200, rel.tol = 1e-11))
  start + backsolve(root, found$par)
}

function(pairs, x, binned, point, bandwidth, kernel, degree, ridge, chain, ours, limit) {
  size <- nrow(chain$allowed)
  pairs$weight <- pairs$weight * product_weight(x, point, bandwidth, kernel)
  unit <- pmin(bandwidth * kernel_deviation(kernel), apply(x, 2, deviation))
  sloped <- degree == 1 & apply(x, 2, function(column) diff(range(column)) > 0)
  offsets <- scale(binned, point, unit)[, sloped, drop = FALSE]
  keep <- pairs$weight > 1e-12 * max(pairs$weight)
  offsets <- offsets[keep, , drop = FALSE]
  pairs <- pairs[keep, ]
  columns <- c(pairs[c("origin", "destination", "gap")], asplit(offsets, 2))
  key <- do.call(paste, lapply(columns, function(v) match(v, v)))
  first <- !duplicated(key)
  weight <- c(rowsum(pairs$weight, key, reorder = FALSE))
  pairs <- pairs[first, ]
  pairs$weight <- weight
  if (nrow(pairs) * size^(2 + any(sloped)) > limit || sum(chain$allowed) > 400) return(NULL)

  model <- local_model(pairs, offsets[first, , drop = FALSE], ridge[sloped], chain)
  roots <- seq_along(model$cells)
  ours <- ours[model$cells]
  gap <- exp(stats::weighted.mean(log(pairs$gap), weight))
  exposure <- gap * (1 + vapply(model$from, function(state) sum(weight[pairs$origin == state]), 0))
  # Start away from our answer, and off the boundary, so that agreement has to be reached.
  start <- sqrt(ifelse(is.na(ours), 0.1 / gap, ours * exp(0.2 * cos(2 * roots))) + 0.05 / exposure)
  slopes <- numeric(length(model$penalty) - length(roots))
  best <- climb(model, c(start, slopes), weight, c(exposure / 2, slopes + 0.01))
  if (any(abs(best[-roots]) > 5 & model$penalty[-roots] < 0.01)) stop("a slope runs off, so there is no finite maximum")
  given <- replace(best, roots[!is.na(ours)], sqrt(pmax(ours[!is.na(ours)], 0)))
  there <- model$evaluate(given)
  list(matrix = model$matrix(best), rebuilt = model$matrix(given), llf = there$llf,
       gain = model$evaluate(best)$value - there$value)
}
