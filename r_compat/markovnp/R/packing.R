# Nodes as named lists of bytes, which reticulate passes intact. This mirrors r_compat/_packing.py.

bytes_in_one <- c(logical = 4, integer = 4, double = 8, complex = 16)

pack_text <- function(text) writeBin(as.character(text), raw(), useBytes = TRUE)

unpack_vector <- function(bytes, type) {
  if (type != "character") return(readBin(bytes, type, length(bytes) / bytes_in_one[[type]]))
  text <- readBin(bytes, "character", sum(bytes == 0))
  Encoding(text) <- "UTF-8"
  text
}

pack <- function(node) {
  if (is.null(node)) return(NULL)
  values <- node[[1]]
  list(
    type = typeof(values),
    values = switch(typeof(values),
      list = lapply(values, pack),
      character = pack_text(values),
      writeBin(values, raw())
    ),
    missing = writeBin(node[[2]], raw()),
    keys = pack_text(node[[3]]),
    attributes = unname(lapply(node[[4]], pack))
  )
}

unpack <- function(packed) {
  if (is.null(packed)) return(NULL)
  list(
    if (packed$type == "list") lapply(packed$values, unpack) else unpack_vector(packed$values, packed$type),
    unpack_vector(packed$missing, "integer"),
    unpack_vector(packed$keys, "character"),
    lapply(packed$attributes, unpack)
  )
}

to_python <- function(value) pack(flatten(value))

from_python <- function(packed) build(unpack(packed))
