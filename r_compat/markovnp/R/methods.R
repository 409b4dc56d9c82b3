# R's generics. Each asks the Python object, and at most arranges the answer.

print.markovnp_text <- function(x, ...) {
  writeLines(unclass(x))
  invisible(x)
}

print.markovnp_object <- function(x, ...) {
  call <- .subset2(x, "call")
  if (!is.null(call)) cat("Call:", deparse(call), "", sep = "\n")
  writeLines(unclass(receive(python()$show(held(x)))))
  invisible(x)
}

summary.markovnp_object <- function(object, ...) object$summary(...)

plot.markovnp_object <- function(x, ...) x$plot(...)

nobs.markovnp_object <- function(object, ...) object$nobs

formula.markovnp_object <- function(x, ...) stats::as.formula(x$formula)

predict.markovnp_object <- function(object, newdata = NULL, interval = c("none", "confidence", "band"), level = 0.95,
                                    ...) {
  switch(match.arg(interval),
    none = object$predict(newdata, ...),
    confidence = object$conf_int(newdata, alpha = 1 - level, ...),
    band = object$conf_band(newdata, alpha = 1 - level, ...)
  )
}

# Without a seed, one is drawn from R's generator, so that set.seed() makes the result repeatable.
simulate.markovnp_object <- function(object, nsim = NULL, seed = NULL, ...) {
  if (is.null(seed)) seed <- sample.int(.Machine$integer.max, 1)
  if (is.null(nsim)) object$simulate(seed = seed, ...) else object$simulate(nsim, seed = seed, ...)
}

print.markovnp <- function(x, digits = 4, ...) {
  NextMethod()
  ratios <- x$rate_ratios()
  has_ratios <- nrow(ratios) > 0
  is_constant <- !length(x$sides) && !length(all.vars(x$formula[[3]]))
  if (has_ratios || is_constant) {
    cat(if (has_ratios) "\nRate ratios" else "\nRates", "with 95% intervals:\n")
    print(if (has_ratios) ratios else x$rates(), digits = digits, row.names = FALSE)
  }
  cat(sprintf("\n-2 log-likelihood: %.2f, AIC: %.2f\n", -2 * x$llf, x$aic))
  invisible(x)
}

coef.markovnp <- function(object, ...) object$params

vcov.markovnp <- function(object, ...) object$cov_params()

confint.markovnp <- function(object, parm, level = 0.95, ...) {
  limits <- as.matrix(object$coef_table(1 - level)[c("lower", "upper")])
  colnames(limits) <- paste(format(50 + c(-50, 50) * level, trim = TRUE), "%")
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

logLik.markovnp <- function(object, ...) {
  structure(object$llf, df = object$df_model, nobs = object$nobs, class = "logLik")
}

test_columns <- function(tests) {
  field <- function(name) vapply(tests, function(test) if (is.null(test)) NA else do.call(`$`, list(test, name)), 0)
  data.frame(Df = field("df"), Chisq = field("statistic"), "Pr(>Chisq)" = field("pvalue"), check.names = FALSE)
}

anova_of_terms <- function(fit) {
  env <- environment(fit$formula)
  labels <- unique(unlist(lapply(c(fit$formula, fit$sides), function(side) labels(stats::terms(side)))))
  tests <- lapply(labels, function(label) fit$wald_test(terms_code(str2lang(label), fit$columns, env)))
  structure(test_columns(tests), row.names = labels, heading = "Test of each term on all moves, given the others\n")
}

anova_of_fits <- function(fits) {
  if (!all(vapply(fits, inherits, TRUE, "markovnp"))) refuse("anova() compares fits that markovnp() made.")
  fits <- fits[order(vapply(fits, function(fit) length(fit$params), 0))]
  tests <- Map(function(smaller, larger) larger$compare_lr_test(smaller), fits[-length(fits)], fits[-1])
  table <- data.frame(
    edf = vapply(fits, function(fit) fit$df_model, 0),
    logLik = vapply(fits, function(fit) fit$llf, 0),
    AIC = vapply(fits, function(fit) fit$aic, 0)
  )
  models <- sprintf("Model %d: %s", seq_along(fits), vapply(fits, function(fit) deparse1(fit$formula), ""))
  heading <- c("Test of each model against the one before\n", paste(models, collapse = "\n"))
  structure(cbind(table, test_columns(c(list(NULL), tests))), heading = heading)
}

anova.markovnp <- function(object, ..., test = "Chisq") {
  table <- if (...length()) anova_of_fits(unname(list(object, ...))) else anova_of_terms(object)
  structure(table, class = c("anova", "data.frame"))
}
