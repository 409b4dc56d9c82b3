# Makes the frozen R outputs in this folder. Run it from here, with jsonlite installed: Rscript make.R
# The stored rows are simulated, so no data set of R's is kept.
suppressMessages({library(msm); library(mgcv); library(jsonlite)})
set.seed(20251220)
store <- function(rows, name) write.csv(rows, name, row.names = FALSE, quote = FALSE)
careful <- list(fnscale = 1500, reltol = 1e-11, maxit = 500)
moves <- rbind(c(0, .13, 0, .04), c(.22, 0, .34, .04), c(0, .13, 0, .3), c(0, 0, 0, 0))
describe <- function(model) list(
  minus2loglik = model$minus2loglik,
  ratios = lapply(hazard.msm(model), unname)
)

# A progressive disease whose grades are misread, with dated deaths.
forward <- rbind(c(0, .25, 0, .05), c(0, 0, .3, .1), c(0, 0, 0, .35), c(0, 0, 0, 0))
errors <- rbind(c(0, .06, 0, 0), c(.12, 0, .08, 0), c(0, .1, 0, 0), c(0, 0, 0, 0))
n <- 150
plan <- data.frame(subject = rep(1:n, each = 7), x = rep(round(rnorm(n), 1), each = 7))
plan$time <- round(ave(runif(7 * n, .5, 1.5), plan$subject, FUN = function(gap) cumsum(gap) - gap[1]), 1)
drawn <- simmulti.msm(plan, forward, covariates = list(x = c(.5, 0, 0, 0, 0)), death = 4, ematrix = errors)
hidden <- data.frame(subject = drawn$subject, time = round(drawn$time, 4), state = drawn$obs, x = drawn$x)
hidden$first <- as.integer(!duplicated(hidden$subject))
hidden$state[hidden$first == 1] <- 1
store(hidden, "hidden.csv")
misread <- msm(state ~ time, subject = subject, data = hidden, qmatrix = forward, ematrix = errors, deathexact = 4,
               obstrue = first, covariates = list("1-2" = ~x), control = careful)

panel <- subset(read.csv("../../panel/frozen/panel.csv"), subject <= 150)
panel$state[!duplicated(panel$subject, fromLast = TRUE) & panel$state < 4] <- 99
censored <- msm(state ~ time, subject = subject, data = panel, qmatrix = moves, deathexact = 4,
                censor = 99, censor.states = 1:3, control = careful, hessian = FALSE)

# One step from state 0, and one spell that ends in an event or is cut short.
curves <- data.frame(x = round(runif(800, 0, 10), 2))
curves$moved <- rbinom(800, 1, plogis(sin(curves$x * .8) - .3))
life <- rexp(800, exp(cos(curves$x * .6) - 1))
curves$event <- as.integer(life < 3)
curves$spell <- ceiling(pmin(life, 3) * 1000) / 1000
store(curves, "curves.csv")
grid <- data.frame(x = seq(.25, 9.75, .5), spell = 1)
along <- function(model) lapply(predict(model, grid, se.fit = TRUE), function(values) signif(as.vector(values), 7))

write_json(list(
  versions = list(R = R.version.string, msm = format(packageVersion("msm")), mgcv = format(packageVersion("mgcv"))),
  censored = list(minus2loglik = censored$minus2loglik, generator = unclass(qmatrix.msm(censored, ci = "none"))),
  misread = c(describe(misread), list(
    errors = lapply(unclass(ematrix.msm(misread))[c("estimates", "L", "U")], function(m) matrix(m, 4))
  )),
  grid = grid$x,
  logistic = along(gam(moved ~ s(x), binomial, curves, method = "REML")),
  poisson = along(gam(event ~ s(x) + offset(log(spell)), poisson, curves, method = "REML"))
), "outputs.json", digits = I(10), auto_unbox = TRUE)
