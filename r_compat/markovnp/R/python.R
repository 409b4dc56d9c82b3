# Requests to r_compat/_from_r.py, and the R objects that stand for Python's.

session <- new.env()
oversampling <- 2 # a figure's pixels along one of the device's, which keeps it sharp in a PDF

python <- function() {
  if (is.null(session$module)) {
    session$module <- tryCatch(reticulate::import("r_compat._from_r"), error = function(condition) {
      cause <- trimws(conditionMessage(condition))
      if (!reticulate::py_available()) {
        refuse(
          "reticulate ", format(utils::packageVersion("reticulate")), " could not start Python (", cause, "). ",
          "Check RETICULATE_PYTHON. Python 3.12 and later need a reticulate newer than 1.28."
        )
      }
      refuse(
        "Python could not import pymarkovnp (", cause, "). Restart R, and first call ",
        "Sys.setenv(RETICULATE_PYTHON = \"...\") with the path of a Python that has it."
      )
    })
  }
  session$module
}

refuse <- function(...) stop(errorCondition(paste0(...), class = "markovnp_error"))

# An object is a list, so that it can hold a call. Its `link` is an environment, so that it can be mended in place.
python_object <- function(held, kind) {
  link <- new.env(parent = emptyenv())
  link$held <- held
  structure(list(link = link), class = c(if (kind == "AdditiveResults") "markovnp", "markovnp_object"))
}

# A pointer into Python does not survive saveRDS(), so a fit carries a copy of itself as bytes.
held <- function(object) {
  link <- .subset2(object, "link")
  if (reticulate::py_is_null_xptr(link$held)) {
    if (is.null(link$frozen)) refuse("This object belonged to an earlier R session. Make it again.")
    link$held <- python()$thaw(link$frozen)
  }
  link$held
}

send_one <- function(value, name) {
  if (inherits(value, "markovnp_object")) return(list(name = name, object = held(value)))
  if (!is.function(value)) return(list(name = name, value = to_python(value)))
  callback <- function(packed) to_python(do.call(value, as.list(from_python(packed))))
  required <- Filter(function(default) identical(deparse(default), ""), formals(args(value)))
  list(name = name, callback = callback, arity = sum(names(required) != "..."))
}

send <- function(arguments) {
  keys <- if (is.null(names(arguments))) character(length(arguments)) else names(arguments)
  unname(Map(send_one, arguments, keys))
}

draw <- function(figure) {
  size <- oversampling * grDevices::dev.size("px")
  image <- python()$pixels(figure, size[1], size[2])
  colours <- unpack_vector(image$bytes, "integer")
  raster <- structure(colours, dim = c(image$rows, image$columns), class = "nativeRaster", channels = 4L)
  margins <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(margins))
  graphics::plot.new()
  graphics::plot.window(c(0, image$columns), c(0, image$rows), xaxs = "i", yaxs = "i", asp = 1)
  graphics::rasterImage(raster, 0, 0, image$columns, image$rows)
  invisible(NULL)
}

receive <- function(reply) {
  for (message in from_python(reply[["warnings"]])) warning(warningCondition(message, class = "markovnp_warning"))
  switch(intersect(c("error", "object", "text", "figure", "value"), names(reply)),
    error = refuse(from_python(reply$error)),
    object = python_object(reply$object, reply$kind),
    text = structure(from_python(reply$text), class = "markovnp_text"),
    figure = draw(reply$figure),
    value = from_python(reply$value)
  )
}

`$.markovnp_object` <- function(x, name) {
  if (name %in% names(unclass(x))) return(.subset2(x, name))
  reply <- python()$get(held(x), name)
  if (is.null(reply[["method"]])) return(receive(reply))
  function(...) receive(python()$call(held(x), name, send(list(...))))
}

.DollarNames.markovnp_object <- function(x, pattern = "") {
  grep(pattern, receive(python()$names(held(x))), value = TRUE)
}

pymarkovnp <- function() receive(python()$package())
