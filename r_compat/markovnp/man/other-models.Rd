\name{other-models}
\alias{other-models}
\alias{panel_markov}
\alias{online_panel_markov}
\alias{inhomogeneous_markov}
\alias{cumulative_regressogram}
\alias{transition_distribution}
\alias{stationary_density}
\alias{transition_density}
\alias{pymarkovnp}
\title{The Other Models of pymarkovnp}
\description{
  Each function makes and fits the Python model of the same name. \code{online_panel_markov} only sets up a stream;
  feed it with \code{$update(chunk)}, and call \code{$fit()}. \code{pymarkovnp()} stands for the Python package itself,
  as in \code{pymarkovnp()$linalg$logm(P)}.
}
\usage{
panel_markov(formula, data, subject, time, qmatrix = NULL, deathexact = NULL, ...)
online_panel_markov(formula, subject, time, ...)
inhomogeneous_markov(formula, data, subject = NULL, ...)
cumulative_regressogram(formula, data, subject = NULL, time = NULL, ...)
transition_distribution(formula, data, subject = NULL, time = NULL, ...)
stationary_density(formula, data, subject = NULL, time = NULL, ...)
transition_density(formula, data, subject = NULL, time = NULL, ...)
pymarkovnp()
}
\arguments{
  \item{formula}{As in \code{\link{markovnp}}, without smooths. In a series, \code{lag(x)} and \code{lag(x, 2)} are
    earlier values, and \code{cbind(x, y)} is a response of two columns.}
  \item{data}{A data frame.}
  \item{subject, time, qmatrix, deathexact}{As in \code{\link{markovnp}}. For a stream, which has no data yet, a bare
    name is always taken for a column's.}
  \item{\dots}{Any argument of the Python model's \code{from_formula} or \code{fit}.}
}
\value{
  An object of class \code{"markovnp_object"}. See \link{markovnp-methods} for what it can do.
}
\examples{
if (reticulate::py_module_available("pymarkovnp")) {
  fit <- transition_distribution(x ~ lag(x), data.frame(x = log10(as.numeric(lynx))))
  fit$forecast(3)
}
}
