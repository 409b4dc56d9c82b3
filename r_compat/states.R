# The estimators of Hall & Bura at some times, by weighted least squares: (2.1) for the state probabilities, and (2.6)
# over all pairs of a subject's observations for the dual-state ones.

to_simplex <- function(values, taper, seen) {
  positive <- pmax(values, 0) + if (taper > 0) pmax(taper - abs(values), 0)^2 / (4 * taper) else 0
  positive * seen / sum(positive * seen)
}

# The observations or, for spells, the nodes of a Gauss rule weighted by the number of subjects in each state.
marks <- function(record, point, reach) {
  if (is.null(record$end)) return(data.frame(time = record$time, state = record$state, weight = 1))
  cuts <- sort(unique(c(record$time, record$end, seq(point - reach, point + reach, length.out = 1001))))
  half <- diff(cuts) / 2
  middle <- cuts[-1] - half
  do.call(rbind, lapply(unique(record$state), function(state) {
    before <- function(times) findInterval(middle, sort(times[record$state == state]))
    weight <- half * (before(record$time) - before(record$end))
    data.frame(time = c(middle - half / sqrt(3), middle + half / sqrt(3)), state = state, weight = weight)
  }))
}

# A ridge on the slopes is one further row for each.
intercepts <- function(offsets, response, weight, ridge) {
  design <- rbind(cbind(1, offsets), cbind(0, diag(ncol(offsets))))
  response <- rbind(response, matrix(0, ncol(offsets), ncol(response)))
  weight <- c(weight, rep(ridge * sum(weight), ncol(offsets)))
  as.matrix(stats::coef(stats::lm(response ~ 0 + design, weights = weight)))[1, ]
}

# The last state takes what the others leave.
through_link <- function(offset, response, weight, link, ridge, ours) {
  free <- ncol(response) - 1
  curves <- function(beta, offset) {
    sizes <- exp(cbind(1, offset) %*% matrix(beta, 2, byrow = TRUE))
    if (link == "log") cbind(sizes, 1 - rowSums(sizes)) else cbind(sizes, 1) / (1 + rowSums(sizes))
  }
  weight <- weight / sum(weight)
  loss <- function(beta)
    min(sum(weight * (response - curves(beta, offset))^2) + ridge * sum(beta[-seq_len(free)]^2), 1e100)
  descend <- function(start, loss) stats::nlminb(
    start, loss, lower = -30, upper = 30, control = list(rel.tol = 1e-14, iter.max = 500, eval.max = 1000))
  levels <- function(chances) {
    logs <- log(pmax(chances, 1e-9))
    logs[seq_len(free)] - (link == "logit") * logs[free + 1]
  }
  # The loss can have several minima: try the local constant fit, and our own level under a few slopes.
  best <- descend(c(levels(colSums(weight * response)), numeric(free)), loss)
  for (tilt in if (!anyNA(ours)) c(0, -2, 2)) {
    slopes <- descend(rep(tilt, free), function(slopes) loss(c(levels(ours), slopes)))$par
    other <- descend(c(levels(ours) + 0.01, slopes), loss)
    if (other$objective < best$objective - 1e-10) best <- other
  }
  curves(best$par, 0)
}

state_fit <- function(record, point, smoother, ours) {
  reach <- min(smoother$bandwidth * if (smoother$kernel == "gaussian") 8 else 1, 4 * smoother$span)
  data <- marks(record, point, reach)
  data$weight <- data$weight * kernel_weight((data$time - point) / smoother$bandwidth, smoother$kernel)
  data <- data[data$weight > 1e-14 * max(data$weight), ]
  values <- numeric(smoother$size)
  if (!nrow(data)) return(values * NaN)
  offset <- cbind((data$time - point) / min(smoother$bandwidth, smoother$span))
  seen <- sort(unique(record$state))
  response <- outer(data$state, seen, `==`) * 1
  values[seen] <- if (smoother$link == "identity" || length(seen) == 1)
    intercepts(offset, response, data$weight, smoother$ridge) else
    through_link(offset, response, data$weight, smoother$link, smoother$ridge, ours[seen])
  to_simplex(values, smoother$taper, seq_along(values) %in% seen)
}

dual_fit <- function(record, times, marginal, pair, limit) {
  sides <- lapply(times, function(time) {
    side <- data.frame(subject = record$subject, state = record$state, offset = record$time - time)
    side$weight <- kernel_weight(side$offset / pair$bandwidth, pair$kernel)
    side[side$weight > 1e-11, ]
  })
  counts <- lapply(sides, function(side) as.numeric(tabulate(side$subject, max(record$subject))))
  if (sum(counts[[1]] * counts[[2]]) * pair$size^2 > limit) return(NULL)
  both <- merge(sides[[1]], sides[[2]], by = "subject", sort = FALSE)
  size <- pair$size
  if (!nrow(both)) return(matrix(NaN, size, size))
  response <- outer(both$state.x + size * (both$state.y - 1), seq_len(size^2), `==`) * 1
  offsets <- cbind(both$offset.x, both$offset.y) / min(pair$bandwidth, pair$span)
  joint <- matrix(intercepts(offsets, response, both$weight.x * both$weight.y, pair$ridge), size)
  seen <- seq_len(size) %in% record$state
  later <- to_simplex(colSums(joint), 0, seen)
  joint <- joint + outer(marginal - rowSums(joint), seen / sum(seen))
  t(apply(sweep(joint, 2, pair$ridge * later, `+`) / (marginal + pair$ridge), 1, to_simplex, pair$taper, seen))
}

# The last of `times` is the start of the dual-state estimate, which runs to `end`.
function(record, times, ours, single, end, pair, limit) {
  states <- do.call(rbind, lapply(seq_along(times), function(k) state_fit(record, times[k], single, ours[k, ])))
  last <- length(times)
  list(states = states[-last, , drop = FALSE],
       dual = if (length(end)) dual_fit(record, c(times[last], end), states[last, ], pair, limit))
}
