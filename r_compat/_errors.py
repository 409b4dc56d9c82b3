"""The bridge's error."""


class RError(RuntimeError):
    """R, rpy2 or an R package is missing, or R reported an error. The message gives the cause."""
