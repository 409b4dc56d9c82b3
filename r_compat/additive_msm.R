# An additive fit as a model of msm. It follows additive.R.

# Visits in msm's terms. A row that may be in several states is censored.
msm_visits <- function(fit) {
  possible <- fit$possible
  rows <- fit$rows
  for (k in which(rows$stayed)) possible[k, ] <- possible[k - 1, ]
  sets <- apply(possible, 1, function(marks) paste(which(marks), collapse = " "))
  doubtful <- unique(sets[rowSums(possible) > 1])
  codes <- ncol(possible) + seq_along(doubtful)
  visits <- data.frame(
    id = rows$subject,
    time = rows$time,
    state = ifelse(sets %in% doubtful, codes[match(sets, doubtful)], max.col(possible, "first")),
    kind = ifelse(rows$lasted, 2, ifelse(rows$entered, 3, 1)),
    known = as.numeric(rows$verified)
  )
  list(visits = visits, censor = codes, states = lapply(strsplit(doubtful, " "), as.numeric))
}

# msm drops a subject that is seen once, who tells of the first state. A later visit that shows nothing keeps it.
with_second_visits <- function(fit) {
  if (!any(fit$errors)) return(fit)
  subject <- fit$rows$subject
  once <- which(tabulate(subject)[subject] == 1)
  source <- sort(c(seq_along(subject), once))
  extra <- duplicated(source)
  fit$rows <- fit$rows[source, ]
  fit$rows$time <- fit$rows$time + extra
  fit$rows$verified <- fit$rows$verified | extra
  fit$possible <- fit$possible[source, , drop = FALSE] | extra
  fit$design <- fit$design[source, , drop = FALSE]
  fit$terms <- lapply(fit$terms, function(term) replace(term, "level", list(term$level[source])))
  fit
}

# msm cuts time itself if one step function is all that advances. It assumes that no subject is absorbed at a cut.
pci_term <- function(fit) {
  absorbing <- rowSums(fit$chain$allowed) == 0
  steps <- Filter(function(term) !is.null(term$breaks), fit$terms)
  if (length(steps) != 1 || any(fit$rows$lasted) || any(fit$errors)) return(NULL)
  dated <- fit$rows$entered | rowSums(fit$possible[, absorbing, drop = FALSE]) == 0
  others <- fit$design[, -steps[[1]]$columns, drop = FALSE]
  added <- which(fit$rows$added)
  if (all(dated) && length(added) && all(others[added, ] == others[added - 1, ])) steps[[1]]
}

# The arguments of msm() but the starting values, and the order in which it holds our columns.
msm_model <- function(fit) {
  stepped <- pci_term(fit)
  kept <- is.null(stepped) | !fit$rows$added
  fit$rows <- fit$rows[kept, ]
  fit$possible <- fit$possible[kept, , drop = FALSE]
  read <- msm_visits(fit)
  covariates <- list()
  columns <- 1
  for (term in Filter(function(term) !identical(term, stepped), fit$terms)) {
    columns <- c(columns, term$columns)
    coded <- if (is.null(term$level)) {
      lapply(term$columns, function(column) fit$design[kept, column])
    } else {
      list(factor(term$level[kept], seq_len(length(term$columns) + 1)))
    }
    covariates <- c(covariates, coded)
  }
  names(covariates) <- sprintf("x%d_", seq_along(covariates))
  visits <- do.call(cbind, c(list(read$visits), covariates))
  arguments <- list(state ~ time, subject = quote(id), data = visits, obstype = quote(kind), center = FALSE)
  effects <- character()
  if (length(covariates)) {
    arguments$covariates <- stats::reformulate(names(covariates))
    effects <- colnames(stats::model.matrix(arguments$covariates, visits))[-1]
  }
  if (!is.null(stepped)) {
    arguments$pci <- stepped$breaks
    columns <- c(columns, stepped$columns)
    periods <- levels(cut(0, c(-Inf, stepped$breaks, Inf), right = FALSE))[-1]
    effects <- c(effects, paste0("timeperiod", gsub(" ", "", periods)))
  }
  if (length(read$censor)) arguments[c("censor", "censor.states")] <- list(read$censor, read$states)
  if (any(fit$errors)) arguments[c("obstrue", "est.initprobs")] <- list(quote(known), is.null(fit$initial))

  index <- fit$index[, columns, drop = FALSE]
  groups <- lapply(seq_along(columns), function(k) match(index[, k], unique(index[, k])))
  arguments$qconstraint <- groups[[1]]
  if (length(effects)) arguments$constraint <- stats::setNames(groups[-1], effects)
  # Which of our coefficients each of msm's distinct parameters is; 0 for one that is held at 0.
  of_rates <- unlist(lapply(seq_along(columns), function(k) unique(index[, k])))
  owner <- c(of_rates, seq_along(fit$spread)[-seq_len(max(index))])
  list(arguments = arguments, columns = columns, effects = effects, owner = owner)
}

run_msm <- function(fit, model, coefficients, ...) {
  table <- slot_table(fit, coefficients)[, model$columns, drop = FALSE]
  values <- list(qmatrix = fill_rows(fit$chain$allowed, exp(table[, 1])))
  if (length(model$effects)) values$covinits <- stats::setNames(split(table, col(table))[-1], model$effects)
  if (any(fit$errors)) {
    values$ematrix <- confusion(fit, coefficients) * fit$errors
    values$initprobs <- first_chances(fit, coefficients)
    opens <- !duplicated(fit$rows$subject)
    if (any(known <- fit$rows$verified[opens])) { # msm would weigh a verified first state by its chance too
      values$initprobs <- matrix(values$initprobs, sum(opens), nrow(fit$errors), byrow = TRUE)
      values$initprobs[known, ] <- fit$possible[opens, , drop = FALSE][known, ]
    }
  }
  suppressWarnings(do.call(msm::msm, c(model$arguments, values, list(...))))
}

# msm's log-likelihood, with our weights, as a function of our coefficients. Setting a model up is slow, so new
# values are written into one. That relies on msm's inner layout, and so is first tried against a fresh model.
msm_log_likelihood <- function(fit, ours) {
  model <- msm_model(fit)
  weight <- fit$rows$weight[!duplicated(fit$rows$subject)]
  total <- function(set_up) {
    by_subject <- stats::logLik(set_up, by.subject = TRUE)
    sum(weight[as.integer(names(by_subject))] * by_subject)
  }
  slow <- function(coefficients) total(run_msm(fit, model, coefficients, fixedpars = TRUE))
  set_up <- run_msm(fit, model, displaced(fit, ours), fixedpars = TRUE)
  quick <- function(coefficients) {
    kind <- set_up$paramdata$plabs
    values <- set_up$paramdata$allinits
    values[kind %in% c("qbase", "qcov")] <- slot_table(fit, coefficients)[, model$columns]
    values[kind == "p"] <- error_odds(fit, coefficients)
    values[kind == "initp"] <- start_odds(fit, coefficients)
    set_up$paramdata$allinits <- values
    total(set_up)
  }
  if (isTRUE(abs(tryCatch(quick(ours), error = function(condition) NA) - slow(ours)) < 1e-7)) quick else slow
}

# msm's own maximum and standard errors, from a start that is not ours.
msm_search <- function(fit, ours) {
  model <- msm_model(fit)
  free <- model$owner[model$owner > 0]
  scale <- 1 / sqrt(colSums(solve(fit$directions, tol = 0)^2)) # each coefficient's error if the others were known
  best <- run_msm(fit, model, displaced(fit, ours),
    fixedpars = if (any(model$owner == 0)) which(model$owner == 0),
    hessian = fit$has_model_errors,
    control = list(parscale = scale[free], reltol = 1e-13, maxit = 500)
  )
  errors <- if (best$foundse) sqrt(diag(best$covmat))[best$paramdata$optpars] else rep(NaN, length(free))
  list(
    llf = -best$minus2loglik / 2,
    coefficients = unname(best$opt$par[order(free)]),
    errors = unname(errors[order(free)])
  )
}

function(fit, ours, search) {
  list(
    step = check_maximum(fit, ours, function(fit) msm_log_likelihood(with_second_visits(fit), ours)),
    search = if (search) tryCatch(msm_search(with_second_visits(fit), ours), error = conditionMessage),
    has_pci = !is.null(pci_term(fit))
  )
}
