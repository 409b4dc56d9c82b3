\name{markovnp-methods}
\alias{markovnp-methods}
\alias{$.markovnp_object}
\alias{summary.markovnp_object}
\alias{predict.markovnp_object}
\alias{simulate.markovnp_object}
\alias{plot.markovnp_object}
\alias{anova.markovnp}
\alias{confint.markovnp}
\title{What a Fit Can Do}
\description{
  Every fit has \code{print}, \code{summary}, \code{predict}, \code{plot}, \code{nobs} and \code{update}, and most have
  \code{simulate}. A fit by \code{\link{markovnp}} also has \code{coef}, \code{vcov}, \code{confint}, \code{logLik},
  \code{AIC}, \code{BIC} and \code{anova}.

  \code{$} reaches every attribute and method of the Python object, as in \code{fit$rate_ratios()},
  \code{fit$life_expectancy(list(age = 50))} and \code{fit$plot_terms()}. Tables come back as data frames, matrices
  with their names, and plots on the current device.
}
\usage{
\method{$}{markovnp_object}(x, name)
\method{summary}{markovnp_object}(object, ...)
\method{predict}{markovnp_object}(object, newdata = NULL,
        interval = c("none", "confidence", "band"), level = 0.95, ...)
\method{simulate}{markovnp_object}(object, nsim = NULL, seed = NULL, ...)
\method{plot}{markovnp_object}(x, ...)
\method{confint}{markovnp}(object, parm, level = 0.95, ...)
\method{anova}{markovnp}(object, ..., test = "Chisq")
}
\arguments{
  \item{x, object}{A fit.}
  \item{name}{An attribute or method.}
  \item{newdata}{A data frame or named list of covariates; by default a grid.}
  \item{interval}{Whether to add pointwise intervals or a simultaneous band.}
  \item{level}{The confidence level.}
  \item{nsim}{The first argument of the Python method: for a panel, the number of new subjects.}
  \item{seed}{A whole number; by default drawn from R's generator, so that \code{set.seed} applies.}
  \item{parm}{Coefficients, by name or position.}
  \item{test}{Ignored.}
  \item{\dots}{Arguments of the Python method, such as \code{horizon}. For \code{anova}, further fits.}
}
\details{
  \code{anova} of one fit tests each term by \code{wald_test}. Of several nested fits, it tests each against the next
  smaller one by \code{compare_lr_test}. Those tests undo the shrinkage and allow for misfit, so the statistic is twice
  the difference in \code{logLik} only for fits with \code{shrink = FALSE, cov_type = "model"} and no smooth.

  Errors have the class \code{"markovnp_error"}, and warnings \code{"markovnp_warning"}. A plot is a raster image.
}
\value{
  \code{predict}, \code{simulate} and \code{anova} give data frames, and \code{summary} text that prints as a report.
}
