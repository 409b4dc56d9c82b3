"""R's matrix logarithm."""

from typing import Any

from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice
from pymarkovnp.linalg._stacks import like, read_stack
from r_compat._session import call


def logm(A: ArrayLike, method: str = "Higham08") -> Any:
    """Take the logarithm with R's ``expm::logm``."""
    check_choice("method", method, ("Higham08", "Eigen"))
    source = """function(A, method) {
      loadNamespace("expm")
      for (k in seq_len(dim(A)[1]))
        A[k, , ] <- tryCatch(suppressWarnings(expm::logm(matrix(A[k, , ], dim(A)[2]), method)), error = function(e) NaN)
      A
    }"""
    return like(call(source, A=read_stack(A, "A"), method=method), A)
