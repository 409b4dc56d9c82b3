# Makes the frozen R outputs in this folder. Run it from here, with jsonlite installed: Rscript make.R
# The panel is simulated by msm, so no data set of R's is stored.
suppressMessages({library(msm); library(expm); library(ctmcd); library(jsonlite)})
set.seed(20250608)

truth <- rbind(c(-.3, .22, 0, .08), c(.25, -.65, .3, .1), c(0, .2, -.55, .35), c(0, 0, 0, 0))
n <- 400
plan <- data.frame(subject = rep(1:n, each = 7), x = rep(round(rnorm(n), 2), each = 7))
plan$time <- round(ave(runif(7 * n, .3, 1.8), plan$subject, FUN = function(gap) cumsum(gap) - gap[1]), 3)
panel <- simmulti.msm(plan, truth, covariates = list(x = c(.4, .2, -.3, 0, 0, 0, .3)), death = 4)
panel <- data.frame(subject = panel$subject, time = round(panel$time, 6), state = panel$state, x = panel$x)
write.csv(panel, "panel.csv", row.names = FALSE, quote = FALSE)

fit <- function(...) msm(state ~ time, subject = subject, data = panel, qmatrix = truth, ...,
                         control = list(fnscale = 3000, reltol = 1e-13, maxit = 2000))
describe <- function(model) list(
  minus2loglik = model$minus2loglik,
  generator = unclass(qmatrix.msm(model, ci = "none")),
  two_years = unclass(pmatrix.msm(model, t = 2)),
  sojourn = as.matrix(sojourn.msm(model)[, c("estimates", "L", "U")]),
  passage = efpt.msm(model, tostate = 4),
  prevalence = prevalence.msm(model, times = c(0, 2, 5))[c("Observed", "Expected")]
)
exact <- fit(deathexact = 4)
linear <- fit(deathexact = 4, covariates = ~x)

matrices <- lapply(1:12, function(k) {
  counts <- matrix(rexp(25)^3, 5) + diag(5) * k
  counts / rowSums(counts)
})
write_json(list(
  versions = list(R = R.version.string, msm = format(packageVersion("msm")), expm = format(packageVersion("expm"))),
  plain = describe(fit()),
  exact = describe(exact),
  linear = list(minus2loglik = linear$minus2loglik, ratios = hazard.msm(linear)$x[, "HR"]),
  matrices = matrices,
  logm = lapply(matrices, function(p) tryCatch(expm::logm(p), warning = function(w) NULL, error = function(e) NULL)),
  diagonal_adjustment = lapply(matrices[7:12], function(p) gm(p, te = 1, method = "DA")$par)
), "outputs.json", digits = I(16), auto_unbox = TRUE, null = "null")
