# Orthonormal bases on [0, 1], and projection estimators in them: Lacour (2006), section 2.

legendre <- function(u, count) {
  P <- matrix(1, length(u), count)
  for (k in seq_len(count - 1)) P[, k + 1] <- ((2 * k - 1) * (2 * u - 1) * P[, k] - (k - 1) * P[, max(k - 1, 1)]) / k
  sweep(P, 2, sqrt(2 * seq_len(count) - 1), `*`)
}

# A matrix whose row i holds values[i, ] after column first[i].
banded <- function(first, values, columns) {
  result <- matrix(0, nrow(values), columns)
  result[cbind(c(row(values)), first + c(col(values)))] <- values
  result
}

# Daubechies' least asymmetric scaling function with four vanishing moments, by the cascade algorithm.
scaling_function <- function() {
  taps <- sqrt(2) * c(0.0322231006040427, -0.0126039672620378, -0.0992195435768472, 0.2978577956052774,
                      0.8037387518059161, 0.4976186676320155, -0.0296355276459985, -0.0757657147892733)
  grid <- seq(0, 7, by = 2^-12)
  values <- pmax(1 - abs(grid - 3), 0)
  for (pass in 1:60) values <- rowSums(vapply(0:7, function(k) {
    taps[k + 1] * c(0, values, 0)[pmin(pmax(2 * seq_along(grid) - k * 2^12, 1), length(grid) + 2)]
  }, grid))
  stats::approxfun(grid, values, yleft = 0, yright = 0)
}
delayedAssign("phi", scaling_function())

# At each end, the seven outermost translates merge into the four combinations that reproduce cubics.
wavelets <- function(dimension) {
  translates <- function(u, cells) {
    cell <- pmin(floor(u * cells), cells - 1)
    banded(cell, sqrt(cells) * matrix(phi(outer(u * cells - cell, 6:0, `+`)), length(u)), cells + 6)
  }
  fine <- translates((seq_len(2^15) - 0.5) / 2^15, 8)
  cubics <- cbind(1, stats::poly(1:7, 3))
  ends <- lapply(list(1:7, 8:14), function(side) cubics %*% solve(chol(crossprod(fine[, side] %*% cubics) / 2^15)))
  function(u) {
    all <- translates(u, dimension)
    cbind(all[, 1:7, drop = FALSE] %*% ends[[1]], all[, 7 + seq_len(dimension - 8), drop = FALSE],
          all[, dimension + 0:6, drop = FALSE] %*% ends[[2]])
  }
}

basis <- function(name, degree, dimension) {
  if (name == "wavelet") return(wavelets(dimension))
  if (name == "trigonometric") return(function(u) {
    k <- seq_len(dimension)
    waves <- sqrt(2) * cos(sweep(2 * pi * outer(u, k %/% 2), 2, pi / 2 * (k %% 2 == 0)))
    waves[, 1] <- 1
    waves
  })
  pieces <- dimension / (degree + 1)
  function(u) {
    piece <- pmin(floor(u * pieces + 1e-9), pieces - 1)
    banded(piece * (degree + 1), sqrt(pieces) * legendre(u * pieces - piece, degree + 1), dimension)
  }
}

inside <- function(u) rowSums(u < 0 | u > 1) == 0

# The estimate on the unit cube from the rows of `u`, and its contrast.
projection <- function(u, space) {
  functions <- basis(space$basis, space$degree, space$dimension)
  chunks <- function(u) split(seq_len(nrow(u)), (seq_len(nrow(u)) - 1) %/% 4096)
  # The products over all axes but the last, and the last axis, with zeros outside the cube.
  factors <- function(u) {
    each <- lapply(seq_len(ncol(u)), function(k) functions(pmin(pmax(u[, k], 0), 1)))
    product <- function(A, B)
      A[, rep(seq_len(ncol(A)), ncol(B)), drop = FALSE] * B[, rep(seq_len(ncol(B)), each = ncol(A)), drop = FALSE]
    list(Reduce(product, each[-ncol(u)], matrix(1 * inside(u))), each[[ncol(u)]])
  }
  sums <- lapply(chunks(u), function(rows) do.call(crossprod, factors(u[rows, , drop = FALSE])))
  coefficients <- Reduce(`+`, sums) / nrow(u)
  list(contrast = -sum(coefficients^2), at = function(u) unlist(use.names = FALSE, lapply(chunks(u), function(rows) {
    both <- factors(u[rows, , drop = FALSE])
    rowSums((both[[1]] %*% coefficients) * both[[2]])
  })))
}

# The constant to take off `values` so that what stays positive has the integral `mass`.
water_level <- function(values, weights, mass) {
  stats::uniroot(function(level) sum(weights * pmax(values - level, 0)) - mass,
                 c(min(values) - mass - 1, max(values)), tol = 1e-13)$root
}
