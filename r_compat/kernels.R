# Kernels with a peak of 1, and their standard deviations.

kernel_weight <- function(u, kernel) switch(kernel,
  gaussian = exp(-u^2 / 2),
  epanechnikov = pmax(1 - u^2, 0),
  biweight = pmax(1 - u^2, 0)^2,
  triangular = pmax(1 - abs(u), 0),
  uniform = 1 * (abs(u) <= 1)
)

kernel_deviation <- function(kernel) {
  reach <- if (kernel == "gaussian") 10 else 1
  moment <- function(power) stats::integrate(function(u) u^power * kernel_weight(u, kernel), 0, reach)$value
  sqrt(moment(2) / moment(0))
}

product_weight <- function(x, point, bandwidth, kernel) {
  weight <- rep(1, nrow(x))
  for (k in seq_len(ncol(x))) weight <- weight * kernel_weight((x[, k] - point[k]) / bandwidth[k], kernel)
  weight
}

deviation <- function(x) sqrt(mean((x - mean(x))^2))
