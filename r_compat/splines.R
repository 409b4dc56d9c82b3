# mgcv's cubic splines through our wiggles' values at the knots: their values in between, and their roughness.
function(knots, at_knots, deviations) {
  term <- mgcv::s(x, bs = "cr", k = length(knots))
  spline <- mgcv::smoothCon(term, data.frame(x = knots), list(x = knots), scale.penalty = FALSE)[[1]]
  middles <- data.frame(x = (knots[-1] + knots[-length(knots)]) / 2)
  roughness <- crossprod(at_knots, spline$S[[1]] %*% at_knots) * outer(deviations, deviations)
  list(between = mgcv::PredictMat(spline, middles) %*% at_knots, roughness = roughness / roughness[1, 1])
}
