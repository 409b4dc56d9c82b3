# The package as an R user meets it. The numbers are msm's, or Python's own.
library(markovnp)

quiet <- function(value) suppressWarnings(value, "markovnp_warning")
close_to <- function(a, b, tolerance) length(a) == length(b) && max(abs(a - b)) < tolerance
refused <- function(value, pattern) grepl(pattern, tryCatch(quiet(value), markovnp_error = conditionMessage))

translated <- function(formula) markovnp:::formula_code(formula, c("y", "x", "g", "age.at", "in"))
breaks <- c(5, 10)
stopifnot(
  translated(y ~ (x + factor(g))^2 - 1) == "y ~ (x + C(g)) ** 2 - 1",
  translated(y ~ I(x^2) + log(age.at) + `in`) == "y ~ I(x ** 2) + np.log(Q('age.at')) + Q('in')",
  translated(y ~ s(x, by = g) + piecewise(x, breaks)) == "y ~ s(x, by=g) + piecewise(x, [5, 10])",
  translated(y ~ (x > 1) + I(x > 1 & g != "it's")) == "y ~ (I(x > 1)) + I(np.logical_and(x > 1, g != 'it\\'s'))",
  translated(cbind(x, y) ~ relevel(factor(g), "b")) == "x + y ~ C(g, Treatment('b'))",
  refused(translated(y ~ poly(x, 2)), "Compute it as a column"),
  refused(translated(y ~ log(x, 2)), "Compute it as a column")
)

if (!reticulate::py_module_available("pymarkovnp") || !requireNamespace("msm")) {
  if (nzchar(Sys.getenv("PYMARKOVNP_REQUIRE_R"))) stop("pymarkovnp or msm was not found.")
  quit()
}

cav <- msm::cav
Q <- rbind(Well = c(0, 1, 0, 1), Mild = c(1, 0, 1, 1), Severe = c(0, 1, 0, 1), Dead = 0)

# Missing values, bare formulas, whole numbers as doubles, and data frames back.
panel <- function(formula, data) quiet(panel_markov(formula, data, subject = PTNUM, time = "years", absorbing = 4))
gaps <- cav
gaps$dage[c(3, 10, 50)] <- NA
gaps$male <- replace(gaps$sex == 0, c(3, 10, 50), NA)
gaps$text <- ifelse(gaps$male, "NA", "f")
for (formula in c(state ~ I(dage > 30), state ~ male, state ~ text)) stopifnot(panel(formula, gaps)$nobs == 2221)
gaps$state[c(3, 10, 50)] <- NA
constant <- panel(state ~ 1, cav)
stopifnot(
  identical(panel("state ~ 1", gaps)$states, 1:4),
  nobs(constant) == 2224,
  identical(constant$simulate(10, times = c(0, 1, 2), seed = 1), simulate(constant, 10, 1, times = 0:2)),
  is.data.frame(constant$conf_int())
)

# R's generics, against msm's published fit.
plain <- markovnp(state ~ 1, cav, PTNUM, years, Q, deathexact = 4, shrink = FALSE, cov_type = "model")
by_sex <- update(plain, . ~ . + factor(sex), shared = list(sex = "all"))
table <- anova(by_sex, plain)
stopifnot(
  close_to(-2 * logLik(plain), 3968.798, 1e-3),
  close_to(AIC(plain, by_sex)$AIC, c(plain$aic, by_sex$aic), 1e-9),
  close_to(BIC(plain), plain$bic, 1e-9),
  close_to(exp(coef(plain)[1:2]), c(0.1279, 0.0425), 1e-4),
  identical(dimnames(vcov(by_sex)), rep(list(names(coef(by_sex))), 2)),
  close_to(confint(by_sex)[, 2], coef(by_sex) + qnorm(0.975) * sqrt(diag(vcov(by_sex))), 1e-6),
  close_to(table$Chisq[2], 2 * diff(table$logLik), 1e-6),
  table$Df[2] == 1,
  close_to(anova(by_sex)$Chisq, coef(by_sex)[8]^2 / vcov(by_sex)[8, 8], 1e-4),
  close_to(rowSums(plain$transition_matrix(horizon = 5)), rep(1, 4), 1e-9),
  plain$gof_test()$pvalue < 1
)

smooth <- quiet(markovnp(state ~ s(age) + relevel(factor(sex), "1"), cav, subject = PTNUM, time = years * 12,
                         qmatrix = Q, deathexact = 4, by_move = list("3-2" = ~1)))
new <- data.frame(age = c(40, 60), sex = 0)
found <- predict(smooth, new, horizon = 60, interval = "confidence")
stopifnot(
  identical(names(found), c("age", "sex", "from_state", "to_state", "estimate", "lower", "upper")),
  sum(grepl("[T.0]", names(coef(smooth)), fixed = TRUE)) == 6,
  any(grepl("Rate ratios", capture.output(print(smooth)))),
  any(grepl("Log-likelihood", capture.output(summary(plain))))
)

file <- tempfile()
saveRDS(smooth, file)
stopifnot(identical(predict(readRDS(file), new), predict(smooth, new)))

grDevices::pdf(file)
plot(by_sex)
invisible(grDevices::dev.off())
stopifnot(any(grepl("/Subtype /Image", readLines(file, warn = FALSE), useBytes = TRUE)))

warned <- tryCatch(panel_markov(state ~ 1, cav, PTNUM, years, Q), markovnp_warning = conditionMessage)
stopifnot(
  grepl("exact_entry", warned),
  refused(markovnp(state ~ years, cav, PTNUM), "column of times"),
  refused(markovnp(state ~ agge, cav, PTNUM, years), "agge"),
  refused(markovnp(state ~ 1, cav, PTNUM, years, pci = 5), "no argument pci"),
  refused(plain$hazard, "rate_ratios"),
  refused(predict(plain, t = 5), "horizon")
)

# The other models.
series <- data.frame(x = log10(as.numeric(lynx)))
cumulative <- quiet(cumulative_regressogram(x ~ lag(x), series))
line <- function(theta, x) theta[1] + theta[2] * x
fossils <- pymarkovnp()$datasets$fossil_record()
stream <- online_panel_markov(state ~ 1, PTNUM, years, states = 1:4)
invisible(quiet(stream$update(transform(cav, years = ave(years, PTNUM, FUN = seq_along)))))
fits <- quiet(list(
  cumulative,
  stream$fit(),
  inhomogeneous_markov(present ~ time, fossils, bandwidth = 0.8, pair_bandwidth = 1.6),
  transition_distribution(x ~ lag(x), series),
  stationary_density(x ~ 1, series),
  transition_density(x ~ lag(x), series, method = "kernel")
))
stopifnot(
  vapply(fits, function(fit) is.data.frame(quiet(predict(fit))), TRUE),
  quiet(close_to(cumulative$gof_test(line, start = c(0, 1))$params, cumulative$gof_test("1 + lag(x)")$params, 1e-4))
)
