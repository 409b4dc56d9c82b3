# The two estimators of a transition density. Both are tabulated on a lattice over the conditioning terms, whose last
# axis runs fastest, and on a grid of standardised responses.

lattice_nodes <- function(axes) as.matrix(rev(expand.grid(rev(axes))))

# The nodes about each row of `x`, and their weights in linear interpolation.
corners <- function(axes, x) {
  index <- matrix(0, nrow(x))
  weight <- matrix(1, nrow(x))
  for (k in seq_along(axes)) {
    position <- stats::approx(axes[[k]], seq_along(axes[[k]]) - 1, x[, k], rule = 2)$y
    left <- pmin(floor(position), length(axes[[k]]) - 2)
    index <- index * length(axes[[k]]) + left
    index <- cbind(index, index + 1)
    weight <- cbind(weight * (1 - position + left), weight * (position - left))
  }
  list(index = index + 1, weight = weight, nodes = prod(lengths(axes)))
}

interpolate <- function(place, values) rowSums(place$weight * values[c(place$index)])

bin <- function(place, values) {
  sums <- rowsum(c(place$weight) * values[c(row(place$weight)), , drop = FALSE], c(place$index))
  result <- matrix(0, place$nodes, ncol(values))
  result[as.integer(rownames(sums)), ] <- sums
  result
}

# At each node, the bandwidth or, if that is more, enough to take in some neighbours and reach the next node.
node_widths <- function(axes, x, bandwidth, neighbours) lapply(seq_along(axes), function(k) {
  count <- min(neighbours, nrow(x))
  reach <- vapply(axes[[k]], function(node) sort(abs(x[, k] - node), partial = count)[count], 0)
  gaps <- diff(axes[[k]])
  pmax(bandwidth[k], reach / 1.5, 0.7 * pmin(c(gaps, Inf), c(Inf, gaps)))
})

smooth <- function(axes, widths, values) {
  kernels <- Map(function(axis, width) exp(-(outer(axis, axis, `-`) / width)^2 / 2), axes, widths)
  if (length(axes) == 1) return(kernels[[1]] %*% values)
  apply(values, 2, function(column) kernels[[2]] %*% matrix(column, length(axes[[2]])) %*% t(kernels[[1]]))
}

# At each node: the ridged local linear fit, the local mean, and the leverage of an observation there.
local_linear <- function(axes, x, y, widths) {
  design <- cbind(1, x)
  p <- ncol(design)
  products <- cbind(design[, rep(1:p, p)] * design[, rep(1:p, each = p)], design * y)
  sums <- smooth(axes, widths, bin(corners(axes, x), products))
  nodes <- cbind(1, lattice_nodes(axes))
  ridge <- cbind(1e-6, 0.5 * pmin(lattice_nodes(widths), 1)^2)
  t(vapply(seq_len(nrow(nodes)), function(k) {
    gram <- matrix(sums[k, 1:p^2], p) + diag(ridge[k, ])
    right <- sums[k, p^2 + 1:p]
    gram <- gram + 0.01 * tcrossprod(nodes[k, ])
    weights <- solve(gram, nodes[k, ])
    c(sum(weights * right), right[1] / gram[1, 1], sum(weights * nodes[k, ]))
  }, numeric(3)))
}

trapezoid <- function(grid) (c(diff(grid), 0) + c(0, diff(grid))) / 2

# The mean, the scale of its left-out residuals, and the density of those.
kernel_table <- function(x, y, fit) {
  neighbours <- if (ncol(x) == 1) 10 else floor(2 * sqrt(nrow(x)))
  widths <- function(axes, smoother, times) node_widths(axes, x, fit$bandwidths[smoother, ], times * neighbours)
  place <- corners(fit$axes, x)
  unit <- deviation(y)
  plane <- stats::lm.fit(cbind(1, x), y)
  level <- local_linear(fit$axes, x, plane$residuals, widths(fit$axes, 1, 1))
  residuals <- (plane$residuals - interpolate(place, level[, 1])) * interpolate(place, 1 / (1 - pmin(level[, 3], 0.7)))
  typical <- max(mean(abs(residuals)), 1e-9 * unit)
  scale <- rep(typical, place$nodes)
  if (any(is.finite(fit$bandwidths[2, ]))) {
    size <- local_linear(fit$axes, x, abs(residuals) / typical - 1, widths(fit$axes, 2, 3))
    average <- pmax(1 + size[, 2], 0.01)
    scale <- typical * pmin(pmax(1 + size[, 1], average / 2), 2 * average)
  }
  residuals <- residuals / interpolate(place, scale)
  middle <- stats::median(residuals)
  quartiles <- stats::IQR(residuals) / 1.349
  spread <- max(if (quartiles > 0) min(deviation(residuals), quartiles) else deviation(residuals), 0.02)
  z <- fit$knee * asinh((residuals - middle) / spread / fit$knee)

  grid <- seq(min(z) - 1.5, max(z) + 1.5, length.out = fit$grid_size)
  width <- fit$response_bandwidth / stats::median(interpolate(place, spread * scale))
  shrink <- 1 / sqrt(1 + width^2 / max(deviation(z)^2, 0.01))
  centres <- mean(z) + shrink * (grid - mean(z))
  kernel <- stats::dnorm(outer(centres, grid, `-`) / max(width * shrink, 0.6 * (grid[2] - grid[1])))
  counts <- bin(corners(c(fit$shape_axes, list(grid)), cbind(x, z)), matrix(1, nrow(x)))
  sums <- matrix(counts, ncol = length(grid), byrow = TRUE) %*% (kernel / c(kernel %*% trapezoid(grid)))
  background <- exp(-abs(grid) / 2) / sum(exp(-abs(grid) / 2) * trapezoid(grid))
  pooled <- fit$pooled_count * (colSums(sums) + background) / (nrow(x) + 1)
  local <- sweep(smooth(fit$shape_axes, widths(fit$shape_axes, 3, 3), sums), 2, pooled, `+`)
  coefficients <- replace(plane$coefficients, is.na(plane$coefficients), 0)
  list(
    location = level[, 1] + c(cbind(1, lattice_nodes(fit$axes)) %*% coefficients) + middle * scale,
    scale = spread * scale, grid = grid, row = function(node) local[node, ] / sum(local[node, ] * trapezoid(grid))
  )
}

# Lacour (2006), section 4.2, and the proper densities nearest to it.
quotient_table <- function(x, y, fit) {
  joint <- projection(fit$u, fit$joint)
  marginal <- projection(fit$u[, -ncol(fit$u), drop = FALSE], fit$marginal)
  ratio <- function(top, bottom) ifelse(abs(bottom) > 1e-9 & abs(top / bottom) <= fit$cap * (1 + 1e-9), top / bottom, 0)
  grid <- seq(0, 1, length.out = fit$grid_size)
  nodes <- lattice_nodes(fit$axes)
  row <- function(node) {
    here <- nodes[rep(node, length(grid)), , drop = FALSE]
    values <- ratio(joint$at(cbind(here, grid)), pmax(marginal$at(here), 0))
    values <- pmax(values - max(water_level(values, trapezoid(grid), 1), 0), 0)
    mass <- sum(values * trapezoid(grid))
    if (mass < 1e-6) values * NaN else values / mass
  }
  raw <- function(point, y) {
    here <- point[rep(1, length(y)), , drop = FALSE]
    ratio(joint$at(cbind(here, (y - fit$low) / fit$length)), marginal$at(here)) / fit$length
  }
  list(location = rep(fit$low, nrow(nodes)), scale = rep(fit$length, nrow(nodes)), grid = grid, row = row,
       raw = if (!fit$nonnegative) raw)
}

# `x` and `points` are in the lattice's coordinates; row k of `values` holds the responses at which to evaluate point k.
function(x, y, fit, points, values) {
  table <- (if (fit$method == "kernel") kernel_table else quotient_table)(x, y, fit)
  grid <- table$grid
  pdf <- cdf <- values
  for (k in seq_len(nrow(points))) {
    point <- points[k, , drop = FALSE]
    place <- corners(fit$axes, point)
    shape <- corners(fit$shape_axes, point)
    used <- shape$weight > 0
    density <- c(vapply(shape$index[used], table$row, grid) %*% shape$weight[used])
    scale <- interpolate(place, table$scale)
    e <- (values[k, ] - interpolate(place, table$location)) / scale
    z <- if (is.finite(fit$knee)) fit$knee * asinh(e / fit$knee) else e
    height <- function(z) if (anyNA(density)) z * NaN else stats::approx(grid, density, z, yleft = 0, yright = 0)$y
    pdf[k, ] <- if (is.null(table$raw)) height(z) / scale / sqrt(1 + (e / fit$knee)^2) else
      table$raw(point, values[k, ])
    cdf[k, ] <- vapply(pmin(z, max(grid)), function(end) {
      cuts <- c(grid[grid < end], end)
      sum(height(cuts) * trapezoid(cuts))
    }, 0)
  }
  list(pdf = pdf, cdf = cdf)
}
