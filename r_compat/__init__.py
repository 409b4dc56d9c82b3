"""Check pymarkovnp against R, and move data and results between the two.

Importing this package needs neither R nor rpy2. R starts when a function first needs it.
"""

from r_compat._cross_check import cross_check
from r_compat._errors import RError
from r_compat._export import save_rds, to_r
from r_compat._files import dataset, read_rds
from r_compat._logm import check_logm, logm
from r_compat._report import CheckReport
from r_compat._session import available

__all__ = [
    "CheckReport",
    "RError",
    "available",
    "check_logm",
    "cross_check",
    "dataset",
    "logm",
    "read_rds",
    "save_rds",
    "to_r",
]
