# Freezes msm's rate ratios on cav. Run it from here, with jsonlite installed: Rscript make_cav.R
# The searches start near their maxima, since they take minutes from afar. Only estimates are kept.
suppressMessages({library(msm); library(jsonlite)})
ratios <- function(rates, ...) {
  q <- matrix(0, 4, 4)
  q[cbind(c(1, 1, 2, 2, 2, 3, 3), c(2, 4, 1, 3, 4, 2, 4))] <- rates
  fit <- msm(state ~ years, subject = PTNUM, data = cav, qmatrix = q, deathexact = 4,
             control = list(fnscale = 4000), ...)
  lapply(hazard.msm(fit), unname)
}
write_json(list(
  sex = ratios(c(.129, .042, .225, .336, .016, .13, .306), covariates = ~sex,
               covinits = list(sex = c(-.57, .12, .26, .07, -12, .09, .88))),
  shared = ratios(c(.127, .043, .235, .355, .031, .13, .309), covariates = ~dage,
                  constraint = list(dage = c(1, 2, 3, 4, 2, 5, 2)),
                  covinits = list(dage = c(.022, .008, -.01, -.015, .008, -.002, .008))),
  by_move = ratios(c(.127, .043, .23, .34, .041, .13, .304), covariates = list("1-2" = ~dage, "1-4" = ~sex))
), "cav.json", digits = I(6))
