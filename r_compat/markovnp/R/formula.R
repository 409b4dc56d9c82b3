# An R formula, as the text that pymarkovnp reads. `columns` holds the data's names, and in its attribute
# `numbers` those of the numeric and logical ones.

term_operators <- c("+" = " + ", "-" = " - ", "*" = " * ", ":" = ":", "/" = " / ", "^" = " ** ")
value_operators <- c(
  "+" = "+", "-" = "-", "*" = "*", "/" = "/", "^" = "**", "%%" = "%", "%/%" = "//",
  "<" = "<", "<=" = "<=", ">" = ">", ">=" = ">=", "==" = "==", "!=" = "!="
)
python_functions <- c(
  s = "s", piecewise = "piecewise", lag = "lag", bs = "bs", "splines::bs" = "bs", I = "I",
  C = "C", factor = "C", as.factor = "C", as.numeric = "np.float64",
  log = "np.log", log2 = "np.log2", log10 = "np.log10", log1p = "np.log1p", exp = "np.exp", sqrt = "np.sqrt",
  abs = "np.abs", sin = "np.sin", cos = "np.cos", floor = "np.floor", ceiling = "np.ceil", round = "np.round",
  pmin = "np.minimum", pmax = "np.maximum", ifelse = "np.where", "%in%" = "np.isin",
  "&" = "np.logical_and", "|" = "np.logical_or", "!" = "np.logical_not"
)
# NumPy would read a second argument of these as something else than R does.
takes_one_argument <- c("log", "factor", "scale")
python_keywords <- c(
  "False", "None", "True", "and", "as", "assert", "async", "await", "break", "class", "continue", "def", "del", "elif",
  "else", "except", "finally", "for", "from", "global", "if", "import", "in", "is", "lambda", "nonlocal", "not", "np",
  "or", "pass", "raise", "return", "try", "while", "with", "yield"
)

quoted <- function(text) paste0("'", gsub("(['\\\\])", "\\\\\\1", text), "'")

column_code <- function(name) {
  is_plain <- grepl("^[A-Za-z_][A-Za-z0-9_]*$", name) && !name %in% python_keywords
  if (is_plain) name else paste0("Q(", quoted(name), ")")
}

constant_code <- function(value) {
  if (is.logical(value)) {
    items <- ifelse(value, "True", "False")
  } else if (is.numeric(value)) {
    items <- sub("Inf", "np.inf", sprintf("%.15g", value))
  } else {
    items <- quoted(as.character(value))
  }
  if (length(items) == 1) items else paste0("[", toString(items), "]")
}

cannot_translate <- function(expression) {
  refuse(
    "The formula cannot hold ", deparse1(expression), ". Compute it as a column first, or use s() for a curve. ",
    "help(\"markovnp\") lists the functions that a formula may use."
  )
}

# R names a level by its text, and Python by its value.
relevel_code <- function(expression, columns, env) {
  given <- match.call(function(x, ref) NULL, expression)
  level <- eval(given$ref, env)
  column <- if (is.call(given$x) && deparse1(given$x[[1]]) %in% c("factor", "as.factor")) given$x[[2]] else given$x
  if (!is.character(level) || !is.name(column)) cannot_translate(expression)
  if (as.character(column) %in% attr(columns, "numbers")) level <- utils::type.convert(level, as.is = TRUE)
  sprintf("C(%s, Treatment(%s))", column_code(as.character(column)), constant_code(level))
}

call_code <- function(expression, columns, env) {
  name <- deparse1(expression[[1]])
  if (name %in% takes_one_argument && length(expression) != 2) cannot_translate(expression)
  if (name == "relevel") return(relevel_code(expression, columns, env))
  if (!name %in% c("(", "scale", names(value_operators), names(python_functions))) cannot_translate(expression)
  parts <- vapply(as.list(expression)[-1], value_code, "", columns, env)
  if (name == "(") return(paste0("(", parts, ")"))
  if (name == "scale") return(paste0("standardize(", parts, ", ddof=1)"))
  if (name %in% names(value_operators)) {
    if (length(parts) == 1) return(paste0(name, parts))
    code <- paste(parts[1], value_operators[[name]], parts[2])
    return(if (name %in% c("%%", "%/%")) paste0("(", code, ")") else code) # these bind tighter in R
  }
  keys <- if (is.null(names(parts))) "" else ifelse(nzchar(names(parts)), paste0(names(parts), "="), "")
  paste0(python_functions[[name]], "(", toString(paste0(keys, parts)), ")")
}

# An expression in the columns. Whatever uses no column is evaluated here, in the formula's environment.
value_code <- function(expression, columns, env) {
  if (!any(all.vars(expression) %in% columns)) {
    value <- tryCatch(eval(expression, env), error = function(condition) NULL)
    if (is.atomic(value) && length(value)) {
      code <- constant_code(value)
      return(if (startsWith(code, "-")) paste0("(", code, ")") else code)
    }
  }
  if (is.name(expression)) column_code(as.character(expression)) else call_code(expression, columns, env)
}

# Terms, joined by the operators of a formula.
terms_code <- function(expression, columns, env) {
  if (is.numeric(expression)) return(constant_code(expression))
  if (is.name(expression)) return(column_code(as.character(expression)))
  name <- deparse1(expression[[1]])
  if (name == "%in%") cannot_translate(expression) # among terms it means nesting
  if (!name %in% c("(", "cbind", names(term_operators))) {
    code <- call_code(expression, columns, env)
    return(if (name %in% names(value_operators)) paste0("I(", code, ")") else code)
  }
  parts <- vapply(as.list(expression)[-1], terms_code, "", columns, env)
  if (name == "(") return(paste0("(", parts, ")"))
  if (name == "cbind") return(paste(parts, collapse = " + "))
  if (length(parts) == 1) paste0(name, parts) else paste(parts, collapse = term_operators[[name]])
}

# A dot stands for all columns but the response and those that other arguments name.
without_dot <- function(formula, columns, reserved) {
  if (!"." %in% all.vars(formula)) return(formula)
  others <- list2DF(sapply(setdiff(columns, reserved), function(name) 0, simplify = FALSE))
  stats::formula(stats::terms(formula, data = others, simplify = TRUE))
}

formula_code <- function(formula, columns) {
  sides <- vapply(as.list(formula)[-1], terms_code, "", columns, environment(formula))
  paste(sides, collapse = " ~ ")
}
