"""A chain and a local likelihood as records for R."""

import numpy as np
import pandas as pd

from pymarkovnp._records import ChainRecord, LocalProblem
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._local import _PARAMETRIC_RIDGE, RIDGE, LocalLikelihood
from pymarkovnp.estimate._pairs import Cells, Pairs


def chain_record(chain: Chain) -> ChainRecord:
    """The structure alone."""
    return ChainRecord(chain.allowed, chain.continuous, chain.exact)


def _pair_frame(pairs: Pairs | Cells, weight: Array) -> pd.DataFrame:
    return pd.DataFrame(
        {"origin": pairs.origin + 1, "destination": pairs.destination + 1, "gap": pairs.gap, "weight": weight}
    )


def local_problem(local: LocalLikelihood) -> LocalProblem:
    """The pairs and the smoothing."""
    pairs = local.pairs
    binned = pairs.covariates
    if local.degree == 1 and len(local.bandwidth):
        noded = local.noded
        binned = noded.positions[noded.cells.node[noded.cell]]
    return LocalProblem(
        chain=chain_record(local.chain),
        pairs=_pair_frame(pairs, pairs.weight),
        x=pairs.covariates,
        binned=binned,
        bandwidth=local.bandwidth,
        ridge=np.where(np.isfinite(local.bandwidth), RIDGE, _PARAMETRIC_RIDGE),
        kernel=local.kernel.name,
        degree=local.degree,
    )


def counted_problem(chain: Chain, cells: Cells, counts: Array) -> LocalProblem:
    """The same from counts that are already weighted for one point, so that no covariate is left."""
    pairs = _pair_frame(cells, counts)[counts > 0]
    x = np.empty((len(pairs), 0))
    none = np.empty(0)
    return LocalProblem(chain_record(chain), pairs, x, x, bandwidth=none, ridge=none, kernel="gaussian", degree=0)
