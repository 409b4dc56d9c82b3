# Logarithms and generators, shared by the other scripts.

# expm::logm, with NaN where it stops or gives anything but finite real numbers.
try_logm <- function(A, method) {
  L <- tryCatch(suppressWarnings(expm::logm(A, method = method)), packageNotFoundError = stop, error = function(e) NaN)
  if (is.numeric(L) && all(is.finite(L))) matrix(L, nrow(A)) else A * NaN
}

log_residual <- function(L, A) {
  if (anyNA(L)) return(NaN)
  miss <- tryCatch(norm(expm::expm(L) - A, "F") / norm(A, "F"), error = function(e) Inf)
  if (is.na(miss)) Inf else miss
}

# Whether A is, to working precision, clear of every matrix with an eigenvalue that is zero or negative.
has_logarithm <- function(A) {
  values <- Re(eigen(A, symmetric = FALSE, only.values = TRUE)$values)
  size <- norm(A, "2")
  clear <- function(value, margin) min(svd(A - value * diag(nrow(A)), 0, 0)$d) > margin * nrow(A) * size
  clear(0, .Machine$double.eps) && all(vapply(values[values < 0], clear, TRUE, 20 * .Machine$double.eps))
}

is_principal <- function(L) !anyNA(L) && all(abs(Im(eigen(L, symmetric = FALSE, only.values = TRUE)$values)) < pi)

# The answer of expm::logm with the least residual. Scaling takes a matrix away from the identity, near which the
# default method fails.
best_logm <- function(A) {
  if (!has_logarithm(A)) return(A * NaN)
  tries <- list(try_logm(A, "Higham08"), try_logm(A, "Eigen"), try_logm(4 * A, "Higham08") - log(4) * diag(nrow(A)))
  misses <- vapply(tries, log_residual, 0, A)
  if (any(misses < 1e-8, na.rm = TRUE)) tries[[which.min(misses)]] else A * NaN
}

# Aurouet & Patilea, Algorithm 1, or the nearest generator. Entries that are not `free` become zero.
regularize <- function(L, method, free = row(L) != col(L)) {
  for (i in seq_len(nrow(L))) {
    own <- L[i, i]
    rates <- L[i, free[i, ]]
    if (method == "projection" && length(rates)) {
      excess <- function(shift) own - shift + sum(pmax(rates - shift, 0))
      rates <- rates - stats::uniroot(excess, range(own, rates) + c(-1, 1), tol = 1e-15)$root
    }
    rates <- pmax(rates, 0)
    if (method == "weighted" && sum(rates) > 0) rates <- rates * (1 - (own + sum(rates)) / (abs(own) + sum(rates)))
    L[i, ] <- 0
    L[i, free[i, ]] <- pmax(rates, 0)
    L[i, i] <- -sum(L[i, ])
  }
  L
}

slice <- function(stack, k) matrix(stack[k, , ], dim(stack)[2])

# Apply `task` to each matrix of a stack whose first axis counts them.
over_stack <- function(stack, task, ...) {
  for (k in seq_len(dim(stack)[1])) stack[k, , ] <- task(slice(stack, k), ...)
  stack
}
