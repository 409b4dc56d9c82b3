# msm on one stratum's pairs, each as a subject seen twice: its likelihood at our estimates and, with `search`,
# its own maximum. `offsets` are the covariates less the point at which `ours` is the generator.
function(pairs, offsets, ours, slopes, exact, horizon, search) {
  visits <- data.frame(
    id = rep(seq_len(nrow(pairs)), each = 2),
    time = c(rbind(0, pairs$gap)),
    state = c(rbind(pairs$origin, pairs$destination))
  )
  terms <- sprintf("x%d", seq_len(ncol(offsets)))
  for (k in seq_along(terms)) visits[[terms[k]]] <- rep(offsets[, k], each = 2)
  diag(ours) <- 0
  moves <- t(ours) > 0
  model <- list(state ~ time, subject = quote(id), data = visits, hessian = FALSE, center = FALSE)
  if (any(exact)) model$deathexact <- which(exact)
  if (length(terms)) {
    model$covariates <- stats::reformulate(terms)
    model$covinits <- stats::setNames(lapply(slopes, function(slope) t(slope)[moves]), terms)
  }
  fit <- function(...) suppressWarnings(do.call(msm::msm, c(model, list(...))))
  deviance <- fit(qmatrix = ours, fixedpars = TRUE)$minus2loglik
  if (!search) return(list(deviance = deviance))
  start <- ours * exp(0.2 * cos(2 * seq_along(ours)))
  time <- vapply(seq_len(nrow(ours)), function(state) sum(pairs$gap[pairs$origin == state]), 0)
  # Bounds far from the start keep the line search from overflowing.
  best <- tryCatch(error = conditionMessage, fit(
    qmatrix = start, method = "L-BFGS-B", lower = log(t(start)[moves]) - 3, upper = log(t(start)[moves]) + 3,
    control = list(parscale = 1 / sqrt(0.01 + t(ours * time)[moves]), factr = 10, maxit = 200, lmm = 30)
  ))
  if (is.character(best)) return(list(deviance = deviance, failure = best))
  list(
    deviance = deviance,
    least = best$minus2loglik,
    generator = unclass(msm::qmatrix.msm(best, ci = "none")),
    matrix = unclass(msm::pmatrix.msm(best, t = horizon))
  )
}
