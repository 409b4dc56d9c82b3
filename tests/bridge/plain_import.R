# What must be right with reticulate alone.
mnp <- reticulate::import("pymarkovnp")
model <- function(formula, data) {
  mnp$PanelMarkov$from_formula(formula, data, subject = "PTNUM", time = "years", exact_entry = 4)
}

gaps <- msm::cav
gaps$dage[c(3, 10, 50)] <- NA
gaps$group <- ifelse(gaps$dage > 30, "old", "young")
stopifnot(model("state ~ dage", gaps)$nobs == 2221, model("state ~ group", gaps)$nobs == 2221)
gaps$state[c(3, 10, 50)] <- NA
stopifnot(identical(unlist(model("state ~ 1", gaps)$states), 1:4))

fit <- model("state ~ 1", msm::cav)$fit()
drawn <- function(n, seed) reticulate::r_to_py(fit)$simulate(n, times = c(0, 1, 2), seed = seed)$to_csv()
stopifnot(as.character(drawn(10, 1)) == as.character(drawn(10L, 1L)))
