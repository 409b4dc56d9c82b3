# R CMD check would fetch the index of CRAN, only to look for circles among dependencies. It gets an empty one.
local({
  index <- file.path(tempdir(), "src", "contrib")
  dir.create(index, recursive = TRUE)
  file.create(file.path(index, "PACKAGES"))
  options(repos = c(none = paste0("file://", tempdir())))
})
