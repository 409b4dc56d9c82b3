"""A time-varying fit as records for R."""

import numpy as np

from pymarkovnp._records import Moment, RatesRecord, TimeRecord
from pymarkovnp._types import At
from pymarkovnp.estimate._record import local_problem
from pymarkovnp.models.inhomogeneous._estimator import TimeSmoother
from pymarkovnp.models.inhomogeneous._fit import TimeFit
from pymarkovnp.models.inhomogeneous._results import InhomogeneousResults
from pymarkovnp.terms._record import RecordData

_DEFAULT_TIMES = 9
_STEPS = 40  # in a product: enough to bring its error well below the tolerance of the check


def _settings(smoother: TimeSmoother, n_states: int) -> dict[str, object]:
    numbers = {name: getattr(smoother, name) for name in ("bandwidth", "span", "ridge", "link", "taper")}
    return numbers | {"kernel": smoother.kernel.name, "size": n_states}


def _rates(data: RecordData, fit: TimeFit, stratum: int) -> RatesRecord | None:
    if fit.chain.n_moves == 0 or len(fit.pairs[stratum]) == 0:
        return None
    intensity = fit.intensity(stratum, fit.pair_bandwidth)
    problem = local_problem(intensity.likelihood)
    first = fit.samples[stratum].time.min()

    def middle_of_step(time: float) -> float:
        return time if fit.continuous else first + np.floor(time - first) + 0.5

    def moment(time: float, middle: float) -> Moment:
        around = np.array([0.0] if fit.continuous else [-0.5, 0.5])
        (label,) = data.labels(np.array([middle]))
        return Moment(time, list(data.labels(middle + around)), label)

    times = np.unique(intensity.mesh.middles(np.quantile(problem.x, [0.25, 0.5, 0.75], method="lower")))
    stretch = 2 * float(problem.pairs["gap"].mean())
    length = min(stretch, fit.pair_bandwidth / 4) / _STEPS if fit.continuous else 1.0
    count = _STEPS if fit.continuous else int(np.clip(stretch, 2, _STEPS))
    middles = middle_of_step(times[0]) + length * np.arange(count)
    return RatesRecord(
        problem=problem,
        knots=intensity.mesh.knots,
        moments=[moment(time, middle_of_step(time)) for time in times],
        steps=[moment(middle, middle) for middle in middles],
        step_length=length,
        ends=list(data.labels(np.array([middles[0] - length / 2, middles[-1] + length / 2]))),
    )


def record(results: InhomogeneousResults, at: At) -> list[TimeRecord]:
    """A `TimeRecord` for each stratum that has a point."""
    data = results._data
    fit = results._fit
    points = data.read_at(at, data.grid(0, fit.smoother.span, _DEFAULT_TIMES))

    def of_stratum(stratum: int) -> TimeRecord:
        sample = fit.samples[stratum]
        here = points.stratum == stratum
        dual_labels = list(data.labels(np.quantile(sample.time, [0.25, 0.75], method="lower")))
        return TimeRecord(
            stratum=data.strata.iloc[[stratum]].to_dict("records")[0] if data.strata.shape[1] else None,
            time_name=data.time_name,
            sample={"subject": sample.subject + 1, "time": sample.time, "end": sample.end, "state": sample.state + 1},
            single=_settings(fit.smoother, len(data.states)),
            pair=_settings(fit.dual_smoother, len(data.states)),
            at=points.frame[here],
            times=points.numeric[here, 0],
            dual_labels=dual_labels,
            dual_times=data.place(dual_labels),
            rates=_rates(data, fit, stratum),
        )

    return [of_stratum(stratum) for stratum in np.unique(points.stratum[points.stratum >= 0]).tolist()]
