"""Forecasts of real series beside the usual models, and the coverage of limits at an exact state."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

import pymarkovnp as mnp
from pymarkovnp._types import Array
from validation import _distribution_chains as chains
from validation._density_chains import CHAINS
from validation._harness import Rate, Tables, main, replicate
from validation._real_series import from_r, scored_series

LEVELS = (np.arange(200) + 0.5) / 200
HORIZON = 5
MOST_ORIGINS = 400
PATHS = 1000


def _crps(y: Array, quantiles: Array) -> float:
    """The mean score, from a row of quantiles for each of LEVELS."""
    errors = y - quantiles
    return float(2 * np.mean(errors * (LEVELS[:, None] - (errors < 0))))


def _lagged(x: Array, order: int) -> Array:
    """A constant and the lags of each value."""
    return np.column_stack([np.ones(len(x)), *(pd.Series(x).shift(k) for k in range(1, order + 1))])


@dataclass(frozen=True)
class Autoregression:
    """Least squares with normal errors, of the order with the least AIC."""

    coefficients: Array
    sigma: float

    @classmethod
    def fit(cls, x: Array) -> "Autoregression":
        """Orders go up to 10 log10(n), as in R, and are compared on the same rows."""
        longest = int(10 * np.log10(len(x)))

        def least_squares(order: int, complete_to: int) -> tuple[Array, Array]:
            design = _lagged(x, complete_to)
            rows = ~np.isnan(design.sum(axis=1) + x)
            coefficients = np.linalg.lstsq(design[rows, : order + 1], x[rows])[0]
            return coefficients, x[rows] - design[rows, : order + 1] @ coefficients

        errors = [least_squares(order, longest)[1] for order in range(longest + 1)]
        order = int(np.argmin([len(e) * np.log(e.var()) + 2 * k for k, e in enumerate(errors)]))
        coefficients, residuals = least_squares(order, order)
        return cls(coefficients, float(residuals.std()))

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.coefficients) - 1

    def quantiles(self, x: Array, rows: Array, steps: int) -> Array:
        """Those of the value `steps` - 1 after each of some rows, given the values before the row."""
        state = _lagged(x, self.order)[rows]
        for _ in range(steps):
            mean = state @ self.coefficients
            state[:, 1:] = np.column_stack([mean, state[:, 1:]])[:, : self.order]
        impulse = signal.lfilter([1], [1, *-self.coefficients[1:]], np.eye(1, steps)[0])
        return mean + self.sigma * np.linalg.norm(impulse) * stats.norm.ppf(LEVELS)[:, None]


def _garch_quantiles(x: Array, cut: int, order: int, rows: Array) -> Array:
    """One step ahead, from the arch package's AR-GARCH(1, 1) with Student errors. Gaps are closed up."""
    from arch import arch_model

    present = ~np.isnan(x)
    centre = np.nanmean(x[:cut])  # its optimiser fails on a series far from zero
    unit = np.nanstd(np.diff(x[:cut]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = arch_model((x[present] - centre) / unit, mean="AR", lags=order, dist="t", rescale=False)
        fit = model.fit(last_obs=int(present[:cut].sum()), disp="off", show_warning=False, options={"maxiter": 1000})
        if fit.convergence_flag:
            print("arch did not converge.\n")
        ahead = fit.forecast(start=order, reindex=True)
    origins = np.cumsum(present)[rows] - 2
    mean, variance = (frame.to_numpy()[origins, 0] for frame in (ahead.mean, ahead.variance))
    df = fit.params["nu"]
    return centre + unit * (mean + np.sqrt(variance * (df - 2) / df) * stats.t.ppf(LEVELS, df)[:, None])


def _five_steps(result: mnp.TransitionDensityResults, linear: Autoregression, x: Array, rows: Array) -> float:
    """The ratio of CRPS, from evenly spaced origins. Our paths start from the lags alone."""
    rows = rows[rows + HORIZON <= len(x)]
    rows = rows[~np.isnan(x[rows + HORIZON - 1])]
    rows = rows[:: -(-len(rows) // MOST_ORIGINS)]
    rng = np.random.default_rng(0)
    starts = _lagged(x, result.lags)[rows, 1:]
    ends = [result.simulate(HORIZON, start, rng, n_paths=PATHS)[:, -1] for start in starts]
    y = x[rows + HORIZON - 1]
    return _crps(y, np.quantile(ends, LEVELS, axis=1)) / _crps(y, linear.quantiles(x, rows, HORIZON))


def held_out_scores(x: Array) -> dict[str, object]:
    """Fit to the first three quarters of a series, and score the rest."""
    cut = 3 * len(x) // 4
    result = mnp.TransitionDensity(x[:cut], lags="auto").fit()
    linear = Autoregression.fit(x[:cut])
    complete = ~np.isnan(_lagged(x, max(linear.order, result.lags)).sum(axis=1) + x)
    rows = cut + np.flatnonzero(complete[cut:])
    scores = result.backtest(x).loc[rows]
    base = _crps(x[rows], linear.quantiles(x, rows, 1))
    return {
        "n": f"{len(x):,}",
        "method": result.method,
        "lags": result.lags,
        "AR order": linear.order,
        "ours": scores["crps"].mean(skipna=False) / base,
        "AR-GARCH-t": _crps(x[rows], _garch_quantiles(x, cut, linear.order, rows)) / base,
        "ours, five steps": _five_steps(result, linear, x, rows),
        "% in the 95% interval": 100 * scores["observed"].between(scores["lower"], scores["upper"]).mean(),
        "NaN or zero density": int((~np.isfinite(scores["log_score"])).sum()),
    }


def study(quick: bool) -> Tables:
    """The table of docs/studies/forecasts.md."""
    series = {name: x for name, x in scored_series().items() if not quick or len(x) < 500}
    if not series:
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mnp.MarkovWarning)
        table = pd.DataFrame({name: held_out_scores(x) for name, x in series.items()}).T
    ratios = ["ours", "AR-GARCH-t", "ours, five steps"]
    table.loc["geometric mean"] = np.exp(np.log(table[ratios].astype(float)).mean())
    table[ratios] = table[ratios].map("{:.3f}".format)
    return [("Held-out CRPS, as a ratio to a normal autoregression's", table.fillna("").reset_index(names="series"))]


def garch(n: int, rng: np.random.Generator) -> Array:
    """Student shocks with clustered volatility."""
    shocks = rng.standard_t(6, n) / 1.5**0.5
    variance = 1.0
    for t in range(n):
        shocks[t] *= variance**0.5
        variance = 0.03 + 0.1 * shocks[t] ** 2 + 0.87 * variance
    return shocks


def _driven(shocks: Callable[[int, np.random.Generator], Array], name: str) -> chains.Chain:
    """An AR(1) on shocks whose mean is 0 given the past. Its distribution function is not known."""
    return chains.Chain(name, lambda n, rng: signal.lfilter([1], [1, -0.5], shocks(n, rng)), None, lambda x: 0.5 * x)


def _of_density(name: str) -> chains.Chain:
    chain = CHAINS[name]
    return chains.Chain(name, chain.simulate, chain.cdf, chain.mean)


def _holds(frame: pd.DataFrame, truth: Array) -> Array:
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def _states(chain: chains.Chain, x: Array, rng: np.random.Generator) -> Array:
    """Seven states from the central 90% of a series, from a fresh run of the chain so as to be unrelated to it."""
    states = _lagged(chain.simulate(len(x), rng), chain.lags)[chain.lags :, 1:]
    low, high = np.quantile(x, [0.05, 0.95])
    inside = states[(states[:, 0] >= low) & (states[:, 0] <= high)]
    chosen = rng.choice(inside, 7)
    return chosen[:, 0] if chain.lags == 1 else chosen


def _limits_once(fit: Callable, chain: chains.Chain, n: int, rng: np.random.Generator) -> dict[str, float]:
    x = chain.simulate(n, rng)
    result = fit(x, chain.lags)
    at = _states(chain, x, rng)
    interval = result.conf_int(at, which="mean").dropna()
    truth = chain.mean(at)[interval.index]
    found = {
        "conf_int, mean at a state": _holds(interval, truth).mean(),
        "conf_band, mean at a state": _holds(result.conf_band(at, which="mean").dropna(), truth).all(),
    }
    if isinstance(result, mnp.TransitionDistributionResults) and chain.cdf:
        known = at[interval.index]
        limits = result.conf_int(known, q=0.5)
        below, up_to = chain.cdf(limits["lower"].to_numpy() - 1e-9, known), chain.cdf(limits["upper"].to_numpy(), known)
        found["conf_int, median at a state"] = np.mean((below <= 0.5) & (up_to >= 0.5))
        found["conf_int, cdf at a state"] = _holds(
            result.conf_int(known[:1], y=truth[0]), chain.cdf(truth[0], known[:1])
        )[0]
    return found


def _forecasts_once(chain: chains.Chain, n: int, rng: np.random.Generator) -> dict[str, float]:
    """Coverage over the next values, and of one value five steps on."""
    x = chain.simulate(n + 100, rng)
    result = mnp.TransitionDensity(x[:n], lags="auto").fit()
    scores = result.backtest(x).loc[n:]
    ahead = result.forecast(HORIZON, n_paths=PATHS, seed=rng)
    return {
        "backtest, lags='auto'": _holds(scores, scores["observed"]).mean(),
        f"forecast, {HORIZON} steps": _holds(ahead, x[n : n + HORIZON])[-1],
    }


def _density_once(chain: chains.Chain, n: int, rng: np.random.Generator) -> dict[str, float]:
    """The limits that rest on the additive form, for a normal autoregression."""
    result = mnp.TransitionDensity(chain.simulate(n, rng), chain.lags).fit()
    interval, band = result.conf_int(), result.conf_band()
    truth = stats.norm.pdf(band["y"] - chain.mean(band.iloc[:, : chain.lags].to_numpy()))
    return {
        "conf_int, additive density": _holds(interval, truth).mean(),
        "conf_band, additive density": _holds(band, truth).reshape(-1, 25).all(axis=1).mean(),
    }


def _placebos() -> list[tuple[chains.Chain, int]]:
    """Real shocks, with their own tails and storms, made unpredictable by random signs or a shuffle."""
    found = []
    if (prices := from_r("datasets", "EuStockMarkets")) is not None:
        returns = np.diff(np.log(prices))
        signed = _driven(lambda n, rng: returns * rng.choice([-1, 1], n), "DAX returns, signs at random")
        found.append((signed, len(returns)))
    if (catches := from_r("datasets", "lynx")) is not None:
        shuffled = _driven(lambda n, rng: rng.choice(catches - catches.mean(), n), "lynx catches, drawn at random")
        found.append((shuffled, 500))
    return found


def _rates(
    model: str, chain: chains.Chain, n: int, once: Callable[..., dict], runs: int, detail: str = ""
) -> list[Rate]:
    found = pd.DataFrame(replicate(f"{model} {chain.name} {n} {detail}", partial(once, chain, n), runs), dtype=float)
    return [Rate(model, name, "coverage", chain.name + detail, n, found[name].tolist()) for name in found]


def calibration(quick: bool) -> list[Rate]:
    """Limits at exact states and prediction intervals: under right models, wrong ones, and real shocks."""
    runs = 4 if quick else 200
    persistent = chains.autoregression(1.4, -0.5)
    stormy = _driven(garch, "AR(1) with GARCH shocks")
    omitted = chains.Chain("AR(0.5, 0.3) as one lag", chains.TWO_LAGS.simulate, None, lambda x: 5 / 7 * x)
    curved = _of_density("skewed")
    plain = [chains.POWER, chains.SKEWED, curved, chains.TWO_LAGS, persistent, stormy, omitted]
    designs = [*((chain, 500) for chain in plain), (curved, 5000), (persistent, 5000), *_placebos()]
    rates = []
    for chain, n in [*designs, (chains.DRY, 500)]:
        cells = partial(_limits_once, lambda x, lags: mnp.TransitionDistribution(x, lags).fit())
        rates += _rates("TransitionDistribution", chain, n, cells, runs)
    for chain, n in designs:
        default = partial(_limits_once, lambda x, lags: mnp.TransitionDensity(x, lags).fit())
        rates += _rates("TransitionDensity", chain, n, default, runs)
    for chain in (curved, persistent):
        kernel = partial(_limits_once, lambda x, lags: mnp.TransitionDensity(x, lags).fit("kernel"))
        rates += _rates("TransitionDensity", chain, 500, kernel, runs, ", by the kernel")
    for chain, n in ((chains.TWO_LAGS, 100), (chains.STORMS, 500), (stormy, 1000)):
        rates += _rates("TransitionDensity", chain, n, _forecasts_once, 2 * runs)
    return rates + _rates("TransitionDensity", chains.autoregression(0.5, 0.3, -0.2), 500, _density_once, runs)


if __name__ == "__main__":
    main(study, calibration)
