# R CMD check would fetch the index of CRAN, only to look for circles among dependencies.
options(repos = character())
