# The additive transition density: next value = location + scale * residual. mgcv fits both surfaces.

# mgcv's own start is a least-squares fit, which one wild value ruins. So it starts a standard error from ours.
penalised_gam <- function(X, y, stage, family, weights = rep(1, length(y)), offset = numeric(length(y))) {
  penalty <- (stage$penalty + t(stage$penalty)) / (2 * stage$worth)
  start <- stage$coefficients + backsolve(chol(stage$information + stage$penalty), cos(2 * seq_len(ncol(X))))
  found <- suppressWarnings(mgcv::gam(y ~ X - 1 + offset(known),
    family = family, weights = given, scale = 1, method = "REML", start = start,
    data = list(X = X, y = y, known = offset, given = weights),
    paraPen = list(X = list(penalty, rank = ncol(X), sp = 1)), control = list(epsilon = 1e-10)
  ))
  unname(stats::coef(found))
}

# Mix a maximum with the fit that lacks the flexible columns, in the shares that best predict each late stretch of
# the record from those before it. `pulls` are the slopes of the log-likelihood in each row's predictor.
tempered <- function(top, pulls, design, stage, fit) {
  weighted <- design * stage$weight
  factor <- stage$information[1, 1] / sum(weighted[, 1]^2)
  informations <- lapply(split.data.frame(weighted, fit$stretch), function(rows) factor * crossprod(rows))
  moments <- rowsum(design * stage$worth * pulls, fit$stretch) +
    t(vapply(informations, function(information) c(information %*% top), top))
  kept <- !stage$is_flexible
  both <- function(stretches) {
    curvature <- Reduce(`+`, informations[stretches], stage$penalty)
    moment <- colSums(moments[stretches, , drop = FALSE])
    stiff <- replace(0 * top, kept, solve(curvature[kept, kept, drop = FALSE], moment[kept], tol = 0))
    list(stiff = stiff, change = solve(curvature, moment, tol = 0) - stiff)
  }
  slope <- 0
  bend <- .Machine$double.eps
  for (later in fit$first_checked:nrow(moments)) {
    early <- both(seq_len(later - 1))
    slope <- slope + sum(early$change * (moments[later, ] - informations[[later]] %*% early$stiff))
    bend <- bend + sum(early$change * informations[[later]] %*% early$change)
  }
  share <- min(max((slope - stage$doubt) / bend, 0), 1)
  whole <- both(seq_len(nrow(moments)))
  whole$stiff + share * whole$change
}

fit_location <- function(fit) {
  stage <- fit$location
  family <- mgcv::scat(theta = c(stage$df, 1), min.df = 2)
  top <- penalised_gam(fit$design * stage$weight, fit$y * stage$weight, stage, family)
  z <- c(fit$y - fit$design %*% top) * stage$weight
  tempered(top, stage$weight * z * (stage$df + 1) / (stage$df + z^2), fit$design, stage, fit)
}

# Student's likelihood for a log scale is that of a logistic regression with half a success in (df + 1) / 2 trials.
fit_log_scale <- function(fit, residuals) {
  stage <- fit$log_scale
  trials <- rep((stage$df + 1) / 2, length(residuals))
  offset <- log(pmax(residuals^2, 1e-12) / stage$df)
  top <- penalised_gam(-2 * fit$design, 0.5 / trials, stage, stats::quasibinomial(), trials, offset)
  tempered(top, 2 * trials * stats::plogis(offset - 2 * c(fit$design %*% top)) - 1, fit$design, stage, fit)
}

# The residuals' law, as direct sums: a kernel estimate on a warped scale, a Student law, and one imagined outlier.
residual_law <- function(z, law) {
  warp <- function(standard) law$knee * asinh(standard / law$knee)
  w <- warp((z - law$centre) / law$unit)
  shrink <- 1 / sqrt(1 + law$width^2 / mean((w - mean(w))^2))
  centres <- mean(w) + shrink * (w - mean(w))
  width <- max(shrink * law$width, law$step)
  shares <- prop.table(c(law$student_weight, 1 - law$student_weight, 1 / (length(z) + 1)))
  mixed <- function(student, normal, slope) {
    function(values) {
      standard <- (values - law$centre) / law$unit
      kernel <- vapply(warp(standard), function(point) mean(normal(point, centres, width)), 0) * slope(standard)
      c(cbind(student(standard, law$student_df), kernel, student(standard, law$outlier_df)) %*% shares)
    }
  }
  standard_pdf <- mixed(stats::dt, stats::dnorm, function(standard) 1 / sqrt(1 + (standard / law$knee)^2))
  list(pdf = function(values) standard_pdf(values) / law$unit, cdf = mixed(stats::pt, stats::pnorm, function(x) 1))
}

# `values` has a row of responses for each point.
function(fit, values) {
  location <- fit_location(fit)
  residuals <- c(fit$y - fit$design %*% location)
  log_scale <- fit_log_scale(fit, residuals)
  scale_at <- function(design) pmin(exp(c(design %*% log_scale)), fit$ceilings[1])
  standardised <- function(residuals, scale) {
    body <- pmin(pmax(residuals, -fit$law$body * scale), fit$law$body * scale)
    body / scale + (residuals - body) / pmin(scale, fit$ceilings[2])
  }
  z <- c(standardised(residuals, scale_at(fit$design)), fit$other_residuals)
  law <- residual_law(fit$widening * z, fit$law)
  pdf <- cdf <- values
  for (k in seq_len(nrow(values))) {
    centre <- fit$origin + fit$unit * sum(fit$design_at[k, ] * location)
    scale <- scale_at(fit$design_at[k, ])
    ends <- law$cdf(standardised((fit$support - centre) / fit$unit, scale))
    z <- standardised((values[k, ] - centre) / fit$unit, scale)
    slope <- fit$unit * ifelse(abs(z) > fit$law$body, min(scale, fit$ceilings[2]), scale)
    pdf[k, ] <- law$pdf(z) / slope / diff(ends)
    cdf[k, ] <- (law$cdf(z) - ends[1]) / diff(ends)
  }
  list(location = location, log_scale = log_scale, pdf = pdf, cdf = cdf)
}
