# One function for each model. Each hands its arguments to the Python class of the same purpose.

# Arguments that name a column: bare, quoted, or as an expression in the columns, which becomes a column.
column_arguments <- c("subject", "time", "end", "weights", "cluster", "exact", "verified")

read_arguments <- function(call, env, data) {
  given <- as.list(call)[-1]
  if (!all(nzchar(names(given)))) refuse("Name every argument after time.")
  given <- given[!names(given) %in% c("formula", "data")]
  options <- list()
  for (name in names(given)) {
    expression <- given[[name]]
    if (!name %in% column_arguments) {
      options[name] <- list(eval(expression, env))
    } else if (is.name(expression) && (is.null(data) || as.character(expression) %in% names(data))) {
      options[[name]] <- as.character(expression)
    } else {
      value <- eval(expression, data, env)
      if (length(value) > 1) {
        column <- deparse(expression, nlines = 1)
        data[[column]] <- value
        value <- column
      }
      options[name] <- list(value)
    }
  }
  list(options = options, data = data)
}

# msm's users often name a matrix's rows "Well" and "Ill" when the states are 1 and 2. Such names are dropped.
by_state <- function(matrix, states) {
  if (!is.matrix(matrix)) return(matrix)
  if (!any(rownames(matrix) %in% states)) return(unname(matrix))
  colnames(matrix) <- if (is.null(colnames(matrix))) rownames(matrix) else colnames(matrix)
  matrix
}

msm_names <- c(qmatrix = "allowed", ematrix = "misclassified", deathexact = "exact_entry")

with_python_names <- function(options, states) {
  for (name in intersect(names(options), names(msm_names))) {
    if (msm_names[[name]] %in% names(options)) refuse(name, " and ", msm_names[[name]], " are the same. Give one.")
    names(options)[names(options) == name] <- msm_names[[name]]
  }
  if (is.logical(options[["exact_entry"]])) refuse("Give deathexact the state itself, as in deathexact = 4.")
  for (name in intersect(names(options), c("allowed", "misclassified"))) {
    options[name] <- list(by_state(options[[name]], states))
  }
  options
}

fit_model <- function(model, call, env, formula, data) {
  formula <- stats::as.formula(formula, env)
  given <- read_arguments(call, env, if (!is.null(data)) as.data.frame(data))
  columns <- if (is.null(data)) all.vars(formula) else names(given$data)
  attr(columns, "numbers") <- names(Filter(function(column) is.numeric(column) || is.logical(column), given$data))
  reserved <- unlist(given$options[intersect(names(given$options), column_arguments)])
  formula <- without_dot(formula, columns, reserved)
  response <- given$data[intersect(all.vars(formula[[2]]), columns)]
  options <- with_python_names(given$options, states = unlist(lapply(response, as.character)))
  options$formula <- formula_code(formula, columns)
  options$data <- given$data
  sides <- lapply(options[["by_move"]], stats::as.formula, env)
  if (length(sides)) options$by_move <- lapply(sides, formula_code, columns)

  fit <- receive(python()$fit(model, send(options)))
  link <- .subset2(fit, "link")
  if (!is.null(data)) link$frozen <- python()$freeze(link$held)
  fields <- list(link = link, call = call, formula = formula, sides = sides, columns = columns)
  structure(fields, class = class(fit))
}

check_panel_call <- function(call) {
  if (!"time" %in% names(call)) {
    refuse("Give the column of times as time = . The formula's right side holds the covariates, or 1 for none.")
  }
  if (!"subject" %in% names(call)) refuse("Give the column of ids as subject = , or NULL if all rows are one path.")
}

markovnp <- function(formula, data, subject, time, qmatrix = NULL, deathexact = NULL, ematrix = NULL, ...) {
  check_panel_call(match.call())
  fit_model("AdditiveMarkov", match.call(), parent.frame(), formula, data)
}

panel_markov <- function(formula, data, subject, time, qmatrix = NULL, deathexact = NULL, ...) {
  check_panel_call(match.call())
  fit_model("PanelMarkov", match.call(), parent.frame(), formula, data)
}

online_panel_markov <- function(formula, subject, time, ...) {
  fit_model("OnlinePanelMarkov", match.call(), parent.frame(), formula, NULL)
}

inhomogeneous_markov <- function(formula, data, subject = NULL, ...) {
  fit_model("InhomogeneousMarkov", match.call(), parent.frame(), formula, data)
}

cumulative_regressogram <- function(formula, data, subject = NULL, time = NULL, ...) {
  fit_model("CumulativeRegressogram", match.call(), parent.frame(), formula, data)
}

transition_distribution <- function(formula, data, subject = NULL, time = NULL, ...) {
  fit_model("TransitionDistribution", match.call(), parent.frame(), formula, data)
}

stationary_density <- function(formula, data, subject = NULL, time = NULL, ...) {
  fit_model("StationaryDensity", match.call(), parent.frame(), formula, data)
}

transition_density <- function(formula, data, subject = NULL, time = NULL, ...) {
  fit_model("TransitionDensity", match.call(), parent.frame(), formula, data)
}
