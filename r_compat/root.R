# The root estimator of Aurouet & Patilea at one point: equations (6) and (9), and Algorithm 1.
function(pairs, x, point, bandwidth, kernel, gaps, allowed, method) {
  size <- nrow(allowed)
  pairs$weight <- pairs$weight * product_weight(x, point, bandwidth, kernel)
  states <- lapply(pairs[c("origin", "destination")], factor, seq_len(size))
  counts <- tapply(pairs$weight, c(list(factor(pairs$gap, gaps)), states), sum, default = 0)
  kept <- rowSums(allowed) == 0
  matrices <- over_stack(unname(counts), function(count) {
    count[kept, ] <- diag(size)[kept, ]
    count / rowSums(count)
  })
  logs <- over_stack(matrices, function(P) if (anyNA(P)) P * NaN else best_logm(P)) / c(gaps)
  generators <- over_stack(logs, function(L) if (anyNA(L)) L else regularize(L, method, allowed))
  roots <- over_stack(generators, function(Q) if (anyNA(Q)) Q else expm::expm(Q))
  usable <- !is.na(logs[, 1, 1])
  weight <- rowSums(counts) * usable
  weight <- weight / max(sum(weight), 1e-300)
  average <- colSums(weight * replace(roots, is.na(roots), 0)) * (allowed | diag(size) == 1)
  list(
    matrices = matrices, generators = generators, roots = roots, usable = array(usable), weight = array(weight),
    adjustment = array(sqrt(rowSums((generators - logs)^2))), matrix = average / rowSums(average)
  )
}
