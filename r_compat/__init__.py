"""Check pymarkovnp against R, and move data and results between the two."""

from r_compat._errors import RError
from r_compat._files import dataset, read_rds
from r_compat._logm import logm
from r_compat._session import available

__all__ = ["RError", "available", "dataset", "logm", "read_rds"]
