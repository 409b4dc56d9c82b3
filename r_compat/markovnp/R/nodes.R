# R's half of the conversions, for calls in both directions. Values cross as nodes: list(values, missing, keys,
# attributes), where `values` is a bare vector or a list of nodes, `missing` holds the positions of NA, and `keys`
# names the attributes.

kept_attributes <- c("names", "dim", "dimnames", "class", "levels", "tzone", "units")
haven_attributes <- c("labels", "na_values", "na_range")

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
  is_labelled <- inherits(value, c("haven_labelled", "labelled"))
  kept <- kept[intersect(names(kept), c(kept_attributes, if (is_labelled) haven_attributes))]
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
