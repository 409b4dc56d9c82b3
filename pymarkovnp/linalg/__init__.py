"""Matrix functions on one matrix or a stack of shape (..., S, S). A DataFrame keeps its labels."""

from pymarkovnp.linalg._embedding import Embeddability, embeddability
from pymarkovnp.linalg._functions import expm, logm, matrix_root, regularize
from pymarkovnp.linalg._published import as_stochastic

__all__ = ["Embeddability", "as_stochastic", "embeddability", "expm", "logm", "matrix_root", "regularize"]
