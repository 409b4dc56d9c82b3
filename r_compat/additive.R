# What the checks of an additive fit share. `fit` is its record, and `ours` its coefficients.

slot_table <- function(fit, coefficients) matrix(c(0, coefficients)[fit$index + 1], nrow(fit$index))

# The marked entries of a matrix take the values row by row.
fill_rows <- function(marks, values) t(replace(t(marks) * 0, t(marks), values))

# Each row of a matrix of odds, against the diagonal, as chances.
as_chances <- function(odds) prop.table(odds + diag(nrow(odds)), 1)

error_odds <- function(fit, coefficients) coefficients[max(fit$index) + seq_len(sum(fit$errors))]

confusion <- function(fit, coefficients) as_chances(fill_rows(fit$errors, exp(error_odds(fit, coefficients))))

start_odds <- function(fit, coefficients) coefficients[-seq_len(max(fit$index) + sum(fit$errors))]

first_chances <- function(fit, coefficients) {
  chances <- if (is.null(fit$initial)) prop.table(exp(c(0, start_odds(fit, coefficients)))) else fit$initial
  replace(numeric(nrow(fit$errors)), fit$starts, chances)
}

# The generator, or the one-step matrix, at each point: one to a row.
matrices_at <- function(fit, coefficients) {
  t(apply(exp(fit$design_at %*% t(slot_table(fit, coefficients))), 1, function(rates) {
    moves <- fill_rows(fit$chain$allowed, rates)
    t(if (fit$chain$continuous) moves - diag(rowSums(moves)) else as_chances(moves))
  }))
}

# One step of Newton's method on a log-likelihood less the penalty. It leaves a maximum where it is.
newton_step <- function(fit, ours, log_likelihood) {
  nudge <- 1e-4 # of a standard error; the differences then err by about half as much
  here <- log_likelihood(ours)
  slope <- apply(fit$directions, 2, function(direction) (log_likelihood(ours + nudge * direction) - here) / nudge)
  pull <- crossprod(fit$directions, fit$prior_precision %*% (ours - fit$prior_centre))
  list(llf = here, coefficients = c(ours + fit$directions %*% (slope - pull)))
}

# The step, and the log-likelihood on the stretches that ours is reported for.
check_maximum <- function(fit, ours, likelihood_of) {
  step <- newton_step(fit, ours, likelihood_of(fit))
  c(step, reported = if (is.null(fit$finer)) step$llf else likelihood_of(fit$finer)(ours))
}

# Coefficients about half a standard error from ours in every direction.
displaced <- function(fit, ours) c(ours + fit$directions %*% (0.5 * cos(2 * seq_along(ours))))
