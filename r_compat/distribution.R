# Yakowitz's estimator in one stratum: each state goes to its nearest centre, and a cell has its successors' law.
function(x, y, centers, atom, scale, ours, points, ours_at_points, family, values, levels) {
  # Our own choice breaks a tie between centres, and says which rows were left out.
  nearest <- function(states, choice) vapply(seq_len(nrow(states)), function(i) {
    distance <- sqrt(colSums(((t(centers) - states[i, ]) / scale)^2))
    distance[atom] <- ifelse(distance[atom] == 0, -1, Inf)
    if (choice[i] < 1) NA_real_ else if (distance[choice[i]] <= min(distance) + 1e-9) choice[i] else which.min(distance)
  }, 0)
  cell <- factor(nearest(x, ours), seq_len(nrow(centers)))
  home <- nearest(points, ours_at_points)
  lapply(seq_len(ncol(y)), function(j) {
    successors <- unname(split(y[, j], cell))
    spread <- function(sample) if (length(sample) > 1) stats::sd(sample) else 0
    at_points <- function(width, task) matrix(vapply(home, function(k)
      if (is.na(k)) rep(NaN, width) else task(successors[[k]]), numeric(width)), length(home), width, byrow = TRUE)
    list(
      count = lengths(successors), means = vapply(successors, mean, 0), sds = vapply(successors, spread, 0),
      mean = at_points(1, mean),
      cdf = at_points(length(values), function(sample)
        if (family == "normal") stats::pnorm(values, mean(sample), spread(sample)) else stats::ecdf(sample)(values)),
      quantile = at_points(length(levels), function(sample) if (family == "normal")
        stats::qnorm(levels, mean(sample), spread(sample)) else
        stats::quantile(sample, levels, type = 1, names = FALSE))
    )
  })
}
