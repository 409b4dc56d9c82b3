\name{markovnp}
\alias{markovnp}
\title{Fit a Multi-State Model with Linear, Categorical and Smooth Effects}
\description{
  Fits a Markov chain to subjects seen at visits. Each move's log rate is a sum of the formula's terms. There are no
  starting values and nothing to tune. The work is done by \code{AdditiveMarkov} in the Python package pymarkovnp.
}
\usage{
markovnp(formula, data, subject, time, qmatrix = NULL, deathexact = NULL,
         ematrix = NULL, ...)
}
\arguments{
  \item{formula}{The state on the left and the covariates on the right, as in \code{state ~ s(age) + sex}.}
  \item{data}{A data frame with a row for each visit. Rows with a missing value are dropped, and counted in the summary.}
  \item{subject, time}{Columns: bare, quoted, or an expression such as \code{days / 365.25}. Give
    \code{subject = NULL} if all rows are one path.}
  \item{qmatrix}{A square matrix that is nonzero where a move is possible. Its values do not matter. Its row names are
    used if they are states; otherwise the states are in their sorted order, or that of a factor's levels.}
  \item{deathexact}{Absorbing states whose time of entry is known exactly.}
  \item{ematrix}{A square matrix that is nonzero where a true state (row) can be seen as another (column).}
  \item{\dots}{Any argument of \code{AdditiveMarkov.from_formula} or its \code{fit}. See below.}
}
\section{Formulas}{
  Terms combine with \code{+ - * : / ^} and \code{.} as usual. \code{s(x)} and \code{s(x, by = group)} are penalised
  smooths, and \code{piecewise(x, c(5, 10))} is constant between those breaks. A term may also use arithmetic and
  comparisons inside \code{I()}, and \code{factor}, \code{relevel}, \code{as.numeric}, \code{bs}, \code{scale},
  \code{log}, \code{log2}, \code{log10}, \code{log1p}, \code{exp}, \code{sqrt}, \code{abs}, \code{sin}, \code{cos},
  \code{floor}, \code{ceiling}, \code{round}, \code{pmin}, \code{pmax}, \code{ifelse} and \code{\%in\%}. Compute anything
  else as a column first. Results name the terms as Python writes them, such as \code{C(sex)} and \code{np.log(age)}.
  An ordered factor gets treatment contrasts, like any other.
}
\section{Coming from msm}{
  \code{shrink = FALSE, cov_type = "model"} gives msm's maximum likelihood. By default effects are shrunk, and standard
  errors are robust.
  \tabular{ll}{
    \bold{msm} \tab \bold{Here} \cr
    \code{covariates = list("1-2" = ~ age)} \tab \code{by_move = list("1-2" = ~ age)} \cr
    \code{constraint} \tab \code{shared = list(age = c("1-4", "2-4"))}, a list of such groups, or \code{"all"} \cr
    \code{qconstraint} \tab \code{shared = list(Intercept = c("1-2", "2-3"))} \cr
    \code{censor}, \code{censor.states} \tab \code{censored = list("99" = 1:3)} \cr
    \code{exacttimes}, \code{obstype} \tab \code{exact = TRUE}, or a logical column \cr
    \code{obstrue} \tab \code{verified}, a logical column \cr
    \code{initprobs} \tab \code{initial} \cr
    \code{pci = c(5, 10)} \tab The term \code{piecewise(years, c(5, 10))}, with \code{advancing = "years"}
  }
  If a state's label has a hyphen, write a move as \code{"a -> b"}.
}
\value{
  An object of class \code{"markovnp"}. See \link{markovnp-methods} for what it can do. It can be saved by
  \code{saveRDS}, and read again where the same version of pymarkovnp is installed.
}
\examples{
if (reticulate::py_module_available("pymarkovnp") && requireNamespace("msm")) {
  Q <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
  fit <- markovnp(state ~ s(age) + sex, msm::cav, subject = PTNUM, time = years,
                  qmatrix = Q, deathexact = 4)
  print(fit)
  predict(fit, data.frame(age = 50, sex = 0), horizon = 5, interval = "confidence")
}
}
