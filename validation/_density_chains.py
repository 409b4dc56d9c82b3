"""Chains with a known transition density, and the error of an estimate of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pymarkovnp._types import Array


@dataclass(frozen=True)
class Chain:
    """The next value is ``mean(x) + scale(x) * e``, with e drawn from `noise`."""

    mean: Callable[[Any], Any]
    scale: Callable[[Any], Any]
    noise: Any = stats.norm

    def simulate(self, n: int, rng: np.random.Generator) -> Array:
        """A path with `n` transitions, after a burn-in."""
        path = [0.0]
        for e in self.noise.rvs(size=n + 100, random_state=rng).tolist():
            path.append(self.mean(path[-1]) + self.scale(path[-1]) * e)
        return np.array(path[100:])

    def pdf(self, y: Array, x: Array) -> Array:
        """The transition density."""
        return self.noise.pdf((y - self.mean(x)) / self.scale(x)) / self.scale(x)

    def cdf(self, y: Array, x: Array) -> Array:
        """The transition distribution function."""
        return self.noise.cdf((y - self.mean(x)) / self.scale(x))

    def squared_error(self, pdf: Callable[[Array, Array], Array], path: Array) -> float:
        """The squared error of ``pdf(y, x)``, integrated over y and averaged over 20 quantiles of the path."""
        x = np.quantile(path, (np.arange(20) + 0.5) / 20)[:, None]
        y = self.mean(x) + self.scale(x) * np.linspace(-6, 6, 121)
        x = np.broadcast_to(x, y.shape)
        errors = pdf(y.ravel(), x.ravel()).reshape(y.shape) - self.pdf(y, x)
        return float(np.trapezoid(errors**2, y).mean())


CHAINS = {
    "linear": Chain(lambda x: 0.7 * x, lambda x: 1.0),
    "threshold": Chain(lambda x: (x <= 0) * (0.5 * x + 1) + (x > 0) * (-0.4 * x - 0.5), lambda x: 0.7),
    "heteroscedastic": Chain(lambda x: 0.3 * x, lambda x: (0.4 + 0.4 * x * x) ** 0.5),
    "skewed": Chain(lambda x: 1.5 * np.sin(x), lambda x: 0.6, stats.gamma(4, -2, 0.5)),
}


def statsmodels_pdf(path: Array) -> Callable[[Array, Array], Array]:
    """statsmodels' conditional kernel estimate, with bandwidths by likelihood cross-validation."""
    from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about a seed that this method does not use
        return KDEMultivariateConditional(path[1:], path[:-1], "c", "c", bw="cv_ml").pdf
