# What follows from one generator or one-step matrix, by expm, msm and markovchain.
function(estimate, continuous, horizon, method) {
  size <- nrow(estimate)
  drift <- if (continuous) estimate else estimate - diag(size)
  # A lazy chain has the same stationary law and the same chances of absorption.
  step <- diag(size) + drift / max(2 * abs(drift), 1e-300)
  dimnames(step) <- rep(list(as.character(seq_len(size))), 2)
  loadNamespace("markovchain")
  attempt <- function(value) tryCatch(suppressWarnings(value), error = function(e) NULL)
  class <- methods::getClass("markovchain", where = asNamespace("markovchain"))
  chain <- attempt(methods::new(class, transitionMatrix = step))
  stationary <- attempt(markovchain::steadyStates(chain))
  absorption <- matrix(NaN, size, size)
  found <- attempt(markovchain::absorptionProbabilities(chain))
  absorption[as.integer(rownames(found)), as.integer(colnames(found))] <- as.numeric(found)
  ends <- which(diag(drift) == 0)
  absorption[ends, ] <- diag(size)[ends, ]
  log <- if (!continuous) best_logm(estimate)
  list(
    later = if (continuous) msm::MatrixExp(estimate, horizon, method = "Higham08") else expm::`%^%`(estimate, horizon),
    generator = if (!continuous) if (anyNA(log)) log else regularize(log, method),
    stationary = if (NROW(stationary) == 1) stationary else rep(NaN, size),
    absorption = absorption,
    passage = vapply(seq_len(size), function(state) {
      times <- attempt(msm::efpt.msm(qmatrix = drift, tostate = state))
      if (is.null(times)) rep(NaN, size) else times
    }, numeric(size))
  )
}
