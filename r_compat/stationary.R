# A weighted sum of projection estimators, made non-negative if asked, with its distribution function.
function(u, support, spaces, nonnegative, points) {
  width <- diff(support)
  parts <- lapply(spaces, projection, u = u)
  curve <- function(u) Reduce(`+`, Map(function(part, space) space$weight * part$at(cbind(u)), parts, spaces))
  largest <- max(vapply(spaces, function(space) space$dimension, 0))
  cells <- if (length(spaces) == 1) largest * ceiling(2^13 / largest) else 2^13
  fine <- curve((seq_len(cells) - 0.5) / cells)
  level <- if (nonnegative) water_level(fine, 1 / cells, mean(inside(u))) else 0
  finish <- function(values) if (nonnegative) pmax(values - level, 0) else values
  places <- (points - support[1]) / width
  cumulative <- mean(u < 0) + c(0, cumsum(finish(fine))) / cells
  list(
    contrast = vapply(parts, function(part) part$contrast, 0),
    pdf = finish(curve(places)) * inside(cbind(places)) / width,
    cdf = stats::approx(seq(0, 1, length.out = cells + 1), cumulative, places, rule = 2)$y
  )
}
