# R's side of a call from Python. It follows markovnp/R/nodes.R.
# Returns list(value, error, warnings), so that nothing is printed and no R error unwinds through Python.
run <- function(source, arguments, convert) {
  said <- character()
  tryCatch(
    withCallingHandlers(
      {
        task <- eval(parse(text = source, encoding = "UTF-8"), new.env(parent = parent.env(globalenv())))
        value <- do.call(task, build(arguments), quote = TRUE)
        list(if (convert) flatten(value) else value, character(), utf8(unique(said)))
      },
      warning = function(condition) {
        said <<- c(said, conditionMessage(condition))
        invokeRestart("muffleWarning")
      },
      message = function(condition) invokeRestart("muffleMessage")
    ),
    packageNotFoundError = function(condition) list(NULL, c("package", condition$package), character()),
    error = function(condition) list(NULL, c("error", utf8(conditionMessage(condition))), utf8(unique(said)))
  )
}

run
