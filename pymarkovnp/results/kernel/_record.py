"""A kernel fit as a record for R."""

import pandas as pd

from pymarkovnp._records import LocalProblem, PanelPoint, PanelRecord
from pymarkovnp._types import At
from pymarkovnp.estimate._local import LocalLikelihood
from pymarkovnp.estimate._record import counted_problem, local_problem
from pymarkovnp.results.kernel._results import PanelResults
from pymarkovnp.terms._design import Design


def _quartiles(design: Design) -> pd.DataFrame:
    """The quartiles of the first numeric column, in each stratum."""
    at = design.default_at(1)
    variable = next(iter(design.quantiles), None)
    if variable is None or variable.name not in design.continua:
        return at
    quantiles = design.quantiles[variable]
    quartiles = quantiles.iloc[[len(quantiles) * k // 4 for k in (1, 2, 3)]].drop_duplicates()
    crossed = at.drop(columns=variable.name).merge(quartiles.to_frame(variable.name), how="cross")
    return crossed[at.columns]


def record(results: PanelResults, at: At) -> PanelRecord:
    """See `PanelRecord`."""
    surface = results._surface
    source = results._source
    design = surface.setting.design
    if at is None:
        at = _quartiles(design) if source.has_rows else source.reference_points()
    points = surface.points(at)
    problems: dict[int, LocalProblem] = {}  # by stratum, so that its points share one copy of the pairs

    def point(k: int) -> PanelPoint:
        stratum = int(points.stratum[k])
        x = points.numeric[k]
        smoother = surface.smoothers[stratum] if stratum >= 0 else None
        if smoother is None:
            return PanelPoint(points.frame.iloc[[k]], x, stratum, {}, None)
        if source.has_rows:
            assert isinstance(smoother, LocalLikelihood)
            problem = problems.get(stratum) or problems.setdefault(stratum, local_problem(smoother))
        else:
            cells, counts = smoother.counts(x[None])
            problem = counted_problem(surface.setting.chain, cells, counts[0])
            x = x[:0]
        codes = zip(design.levels, design.strata[stratum], strict=True)
        levels = {factor.name: factor.labels[code] for factor, code in codes}
        return PanelPoint(points.frame.iloc[[k]], x, stratum, levels, problem)

    return PanelRecord(
        points=[point(k) for k in range(len(points))],
        n_strata=sum(smoother is not None for smoother in surface.smoothers),
        regularization=surface.options.regularization,
        mean_weight=source.mean_weight,
        is_stream=not source.has_rows,
    )
