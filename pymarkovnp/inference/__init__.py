"""Internal: test results, chi-square forms, bands and resampling."""
