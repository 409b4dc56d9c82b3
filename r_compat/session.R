# R's half of the conversions. Values cross as nodes: list(values, missing, keys, attributes), where `values` is a
# bare vector or a list of nodes, `missing` holds the positions of NA, and `keys` names the attributes.

build <- function(node) {
  if (is.null(node)) return(NULL)
  if (is.function(node[[1]])) return(node[[1]])
  value <- if (is.list(node[[1]])) lapply(node[[1]], build) else node[[1]]
  if (length(node[[2]])) value[node[[2]]] <- NA
  attributes(value) <- structure(lapply(node[[4]], build), names = node[[3]])
  value
}

# Text is UTF-8 on the wire. Bytes that are neither marked nor valid are read as Latin-1, as old data sets need.
utf8 <- function(text) {
  unmarked <- Encoding(text) %in% c("unknown", "bytes")
  Encoding(text[unmarked & validUTF8(text)]) <- "UTF-8"
  broken <- !validUTF8(text)
  text[broken] <- iconv(text[broken], "latin1", "UTF-8")
  enc2utf8(text)
}

flatten <- function(value) {
  if (is.null(value)) return(NULL)
  if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
  if (isS4(value) && !is.atomic(value) && !is.list(value)) {
    value <- attributes(value)
    value <- lapply(value[names(value) != "class"], function(slot) if (!identical(slot, as.name("\001NULL\001"))) slot)
  }
  if (is.language(value)) value <- paste(deparse(value), collapse = " ")
  if (is.pairlist(value)) value <- as.list(value)
  if (!is.atomic(value) && !is.list(value)) value <- paste0("<R ", typeof(value), ">")
  kept <- attributes(value)
  kept <- kept[intersect(names(kept), c("names", "dim", "dimnames", "class", "levels", "tzone", "units"))]
  if (is.data.frame(value)) {
    kept$rows <- nrow(value)
    if (.row_names_info(value) > 0) kept$row.names <- attr(value, "row.names")
  }
  attributes(value) <- NULL
  if (is.list(value)) return(list(lapply(value, flatten), integer(), as.character(names(kept)), lapply(kept, flatten)))
  missing <- which(is.na(value))
  if (is.character(value)) value <- utf8(replace(value, missing, ""))
  list(value, missing, as.character(names(kept)), lapply(kept, flatten))
}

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
