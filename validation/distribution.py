"""TransitionDistribution: Yakowitz's two studies, a river, and the calibration of every test, interval and band."""

from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tsa.ar_model import AutoReg

from pymarkovnp import TransitionDistribution, TransitionDistributionResults
from pymarkovnp._types import Array
from validation import _distribution_chains as chains
from validation import _distribution_wildcat
from validation._distribution_chains import Chain
from validation._harness import Rate, Tables, main, replicate

# Table 1 of the paper: j, c_j, counts in the chain and in its approximation, and the successors' mean and "variance".
TABLE_1 = [
    (50, 0.642, 8, 12, 0.734, 0.092),
    (55, 0.718, 37, 28, 0.767, 0.088),
    (60, 0.793, 125, 97, 0.826, 0.076),
    (65, 0.869, 225, 218, 0.887, 0.081),
    (70, 0.945, 471, 423, 0.960, 0.070),
    (75, 1.021, 556, 584, 1.016, 0.064),
    (80, 1.096, 406, 431, 1.077, 0.061),
    (85, 1.172, 172, 162, 1.143, 0.057),
    (90, 1.248, 17, 18, 1.158, 0.047),
    (95, 1.324, 2, 1, 1.259, 0.037),
]
PRINTED_GRID = 0.642 + (np.arange(1, 101) - 50) * (1.324 - 0.642) / 45
PRINTED_ERRORS = {"True predictor": 0.132, "Grid of 100": 0.135, "AR(1)": 0.534, "AR(2)": 0.526, "AR(3)": 0.522}
HORIZON = 5


def _table_1_once(rng: np.random.Generator) -> Array:
    x = chains.POWER.simulate(10_000, rng)
    model = TransitionDistribution(x)
    cells = model.fit(PRINTED_GRID, min_count=1, family="normal").cell_table().set_index("lag(x)").reindex(PRINTED_GRID)
    path = model.fit(PRINTED_GRID, min_count=10, family="normal").simulate(10_000, seed=rng)
    visits = np.bincount(np.searchsorted((PRINTED_GRID[1:] + PRINTED_GRID[:-1]) / 2, path), minlength=100)
    return np.column_stack([cells["count"].fillna(0), visits, cells["mean"], cells["std"]])[49:95:5]


def table_1(runs: int) -> pd.DataFrame:
    """The paper's Table 1, on its own grid."""
    found = np.ma.masked_invalid(replicate("yakowitz table 1", _table_1_once, runs))
    means, sds = found.mean(axis=0).filled(np.nan), found.std(axis=0).filled(np.nan)
    rows = []
    for (j, center, *printed), mean, sd in zip(TABLE_1, means, sds, strict=True):
        row = {"j": j, "Centre": f"{center:.3f}"}
        for k, (name, digits) in enumerate((("Count", 0), ("Count, fitted chain", 0), ("Mean", 3), ("SD", 3))):
            row[name] = f"{printed[k]:.{digits}f} / {mean[k]:.{digits}f} ± {sd[k]:.{digits}f}"
        truth = {"True mean": chains.power_mean(center), "True SD": chains.power_sd(center)}
        rows.append(row | {name: f"{value:.3f}" for name, value in truth.items()})
    return pd.DataFrame(rows)


def _prediction_once(rng: np.random.Generator) -> dict[str, float]:
    x = chains.SINE.simulate(21_500, rng)
    train, state, actual = x[:20_000], x[19_999:-1], x[20_000:]
    model = TransitionDistribution(train)
    predictions = {
        "True predictor": chains.SINE.mean(state),
        "Default (k-means)": model.fit().mean(state),
        "Grid of 100": model.fit("grid", 100).mean(state),
    }
    for order in (1, 2, 3):
        intercept, *weights = AutoReg(train, order).fit().params
        predictions[f"AR({order})"] = intercept + sum(w * x[19_999 - k : -1 - k] for k, w in enumerate(weights))
    return {name: float(np.sqrt(np.mean((actual - guess) ** 2))) for name, guess in predictions.items()}


def prediction(runs: int) -> pd.DataFrame:
    """Root mean square errors on 1,500 further steps of (3.4), and their ratio to the true predictor's."""
    errors = pd.DataFrame(replicate("yakowitz prediction", _prediction_once, runs))
    ratios = errors.div(errors["True predictor"], axis=0)
    return pd.DataFrame(
        {
            "Predictor": name,
            "Printed": PRINTED_ERRORS.get(name, ""),
            "Rerun": f"{errors[name].mean():.4f} ± {errors[name].std():.4f}",
            "Mean ratio to true": f"{ratios[name].mean():.3f}",
            "Worst ratio": f"{ratios[name].max():.3f}",
        }
        for name in errors
    )


def _inside(frame: pd.DataFrame, truth: Array) -> Array:
    return (frame["lower"].to_numpy() <= truth + 1e-12) & (truth - 1e-12 <= frame["upper"].to_numpy())


def _exact_state_once(chain: Chain, n: int, rng: np.random.Generator) -> list[float]:
    fit = TransitionDistribution(chain.simulate(n, rng)).fit()
    found = []
    for of in ("cell", "state"):
        interval, band = fit.conf_int(of=of), fit.conf_band(of=of)
        truth = chain.mean(band["lag(x)"].to_numpy())
        found += [_inside(interval, truth).mean(), _inside(band, truth).all()]
    return found


def exact_state(runs: int) -> pd.DataFrame:
    """How often the limits of either kind hold the mean at the very state."""
    rows = []
    for chain in (chains.POWER, chains.PERSISTENT, chains.SINE):
        for n in (250, 5000):
            shares = np.mean(replicate(f"exact {chain.name} {n}", partial(_exact_state_once, chain, n), runs), axis=0)
            rows.append([chain.name, f"{n:,}", *(f"{share:.0%}" for share in shares)])
    return pd.DataFrame(rows, columns=["Chain", "n", "Cell's intervals", "Cell's band", "Intervals", "Band"])


def study(quick: bool) -> Tables:
    """The paper's experiments, and the river."""
    runs = 10 if quick else 200
    return [
        (f"Yakowitz's Table 1: printed / mean ± sd of {runs} runs", table_1(runs)),
        (f"Prediction of (3.4): mean ± sd of {runs} runs", prediction(runs)),
        (f"Limits against the mean at the exact state, {runs // 2} runs", exact_state(runs // 2)),
        *_distribution_wildcat.study(quick),
    ]


def _tests_once(chain: Chain, n: int, family: str, rng: np.random.Generator) -> dict[str, float]:
    fit = TransitionDistribution(chain.simulate(n, rng), chain.lags).fit(family=family)
    tests = {"gof_test()": fit.gof_test(seed=rng)}
    if family == "empirical":
        tests["gof_test(null)"] = fit.gof_test(chain.cdf, seed=rng)
    outcomes = {name: np.nan if np.isnan(test.pvalue) else test.pvalue < 0.05 for name, test in tests.items()}
    return outcomes | {"warned": bool(tests["gof_test()"].notes)}


def _cdf_band_covers(fit: TransitionDistributionResults, chain: Chain, states: Array, successors: Array) -> bool:
    """Check the band of the cell with these members over all y. Its gaps to the truth peak beside the successors."""
    spread = np.linspace(-4, 4, 41) * successors.std() + successors.mean()
    y = np.r_[successors, successors - 1e-9, spread]
    return bool(_inside(fit.conf_band(states[:1], y=y, of="cell"), chain.cdf(y[:, None], states).mean(axis=1)).all())


def _limits_once(chain: Chain, n: int, family: str, rng: np.random.Generator) -> dict[str, float]:
    """Coverage of each cell's law: the true laws at its members' states, averaged."""
    series = chain.simulate(n + HORIZON, rng)
    fit = TransitionDistribution(series[:n], chain.lags).fit(family=family)
    states, successors, cells = fit._data.numeric.squeeze(), fit._data.response[:, 0], fit._cells
    at = fit.predict().iloc[:, :-1]
    cell = cells.locate(at.to_numpy(), np.zeros(len(at), int))
    members = [cells.members[cells.span(c)] for c in cell]
    means = np.array([chain.mean(states[rows]).mean() for rows in members])

    def holds_median(frame: pd.DataFrame) -> Array:
        limits = frame[["lower", "upper"]].to_numpy() - [1e-9, 0]
        shares = np.array(
            [chain.cdf(y[:, None], states[rows]).mean(axis=1) for y, rows in zip(limits, members, strict=True)]
        )
        return (shares[:, 0] <= 0.5) & (shares[:, 1] >= 0.5)

    rows = members[rng.integers(len(members))]
    typical = chain.mean(states[rows]).mean() + np.array([-0.5, 0, 0.5]) * np.std(successors - chain.mean(states))
    truth = chain.cdf(typical[:, None], states[rows]).mean(axis=1)
    ahead = _inside(fit.forecast(HORIZON, n_paths=1000, seed=rng), series[n:])
    return {
        "conf_int, mean": _inside(fit.conf_int(at, of="cell"), means).mean(),
        "conf_band, mean": _inside(fit.conf_band(at, of="cell"), means).all(),
        "conf_int, cdf": _inside(fit.conf_int(states[rows[:1]], y=typical, of="cell"), truth).mean(),
        "conf_band, cdf": _cdf_band_covers(fit, chain, states[rows], successors[rows]),
        "conf_int, median": holds_median(fit.conf_int(at, q=0.5, of="cell")).mean(),
        "conf_band, median": holds_median(fit.conf_band(at, q=0.5, of="cell")).all(),
        "forecast, 1 step": ahead[0],
        f"forecast, {HORIZON} steps": ahead[-1],
    }


def _rates(kind: str, chain: Chain, n: int, family: str, runs: int) -> list[Rate]:
    once = partial(_limits_once if kind == "coverage" else _tests_once, chain, n, family)
    found = pd.DataFrame(replicate(f"distribution {kind} {chain.name} {n} {family}", once, runs), dtype=float)
    warned = found.pop("warned").mean() if "warned" in found else 0.0
    rates = []
    for name in found:
        design = chain.name + (", normal cells" if family == "normal" else "")
        design += f" (warns in {warned:.0%})" if name == "gof_test()" and warned >= 0.1 else ""
        rates.append(
            Rate(
                "TransitionDistribution",
                name + " of a cell" * name.startswith("conf"),
                kind,
                design,
                n,
                found[name].tolist(),
            )
        )
    return rates


def calibration(quick: bool) -> list[Rate]:
    """Levels, powers and coverages at default settings, and with normal cells."""
    scalar = [chains.POWER, chains.SKEWED, chains.DRY, chains.TWO_LAGS]
    short = Chain("AR(0.5, 0.3) as one lag", chains.TWO_LAGS.simulate, chains.autoregression(5 / 7).cdf, lambda x: x)
    plan = [
        *(("level", chain, "empirical", 1000) for chain in (*scalar, chains.VECTOR, chains.PERSISTENT)),
        ("level", chains.SINE, "empirical", 500),
        ("level", chains.POWER, "normal", 1000),
        ("power", short, "empirical", 100),
        *(("coverage", chain, "empirical", 500) for chain in (*scalar, chains.STORMS)),
        ("coverage", chains.POWER, "normal", 500),
    ]
    return [
        rate
        for kind, chain, family, runs in plan
        for n in (250, 5000)
        for rate in _rates(kind, chain, n, family, runs // 50 if quick else runs)
    ]


if __name__ == "__main__":
    main(study, calibration)
