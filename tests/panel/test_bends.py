"""Intervals and bands over curves with a bend."""

import warnings

import numpy as np
import pytest

import pymarkovnp as mnp
from pymarkovnp.estimate._bends import BendScan
from validation import _bent_panels as bent
from validation._bent_panels import FOUR_STATES, TWO_STATES, BentPanel, first_move

GRID = np.linspace(0.05, 0.95, 19)
BUMP = BentPanel(bent.bump, TWO_STATES)
LINE = BentPanel(bent.line, TWO_STATES)


def holds(frame, truth):
    frame = first_move(frame)
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def width(frame):
    return (frame["upper"] - frame["lower"]).mean()


def at_own_bandwidth(model, fit):
    return model.fit(bandwidth=fit.bandwidth, degree=fit.degree)


def scan(fit, term=0):
    smoothers = fit._surface.smoothers
    return BendScan.along(term, smoothers[0].chain, [one.pairs for one in smoothers])


@pytest.fixture(scope="module")
def bumpy():
    return BUMP.draw(1000, np.random.default_rng(0))


def test_the_band_holds_over_a_bump():
    """At the cross-validated bandwidth it holds in 78% of runs."""
    rng, truth = np.random.default_rng(0), BUMP.truth(GRID)
    held = [holds(BUMP.model(BUMP.draw(1000, rng)).fit().conf_band(GRID), truth).all() for _ in range(50)]
    assert sum(held) >= 44  # a band that holds in 95% of runs does so 99 times in 100


def test_a_bump_in_one_move_of_seven_reaches_every_interval():
    """The six straight moves pull the cross-validated bandwidth far above the bump's width."""
    panel, rng = BentPanel(bent.bump, FOUR_STATES, normal=True), np.random.default_rng(0)
    rate = 0.2 * np.exp(1.2)
    held = []
    for _ in range(10):
        fit = panel.model(panel.draw(1000, rng)).fit()
        sojourn = fit.sojourn_times(0.4).iloc[0]
        held.append([
            holds(fit.conf_int(0.4), panel.truth(np.array([0.4])))[0],
            holds(fit.rates(0.4), rate)[0],
            holds(fit.contrast(0.4, 0.7).table, np.subtract(*panel.truth(np.array([0.4, 0.7]))))[0],
            sojourn["lower"] <= 1 / (rate + 0.03) <= sojourn["upper"],
        ])  # fmt: skip
    assert (np.sum(held, axis=0) >= 7).all()


def test_a_straight_curve_costs_little_width():
    rng, widths = np.random.default_rng(0), []
    for _ in range(25):
        model = LINE.model(LINE.draw(300, rng))
        fit = model.fit()
        widths.append([width(one.conf_band(GRID)) for one in (fit, at_own_bandwidth(model, fit))])
    default, plain = np.transpose(widths)
    assert (default >= plain).all()
    assert default.mean() < 1.25 * plain.mean()


def test_the_band_holds_the_intervals_and_leaves_the_estimate(bumpy):
    model = BUMP.model(bumpy)
    fit = model.fit()
    band, pointwise = fit.conf_band(GRID), fit.conf_int(GRID)
    assert (band["lower"] <= pointwise["lower"]).all() and (pointwise["upper"] <= band["upper"]).all()
    np.testing.assert_allclose(band["estimate"], at_own_bandwidth(model, fit).predict(GRID)["estimate"])


def test_units_and_the_order_of_rows_change_nothing(bumpy):
    other = bumpy.assign(z=7 - 300 * bumpy["z"]).sample(frac=1, random_state=0)
    expected = BUMP.model(bumpy).fit().conf_int(GRID)[["lower", "upper"]]
    found = BUMP.model(other).fit().conf_int(7 - 300 * GRID)[["lower", "upper"]]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_scan_finds_the_term_and_the_width_of_a_bend_that_strata_share():
    rng = np.random.default_rng(0)
    data = BUMP.draw(2000, rng)
    data = data.assign(noise=rng.random(2000)[data["id"]], group=data["id"] % 8)
    fit = BUMP.model(data, "noise + z + C(group)").fit(bandwidth=1.0, degree=0)
    assert scan(fit, 0).missed_by(1.0, 0.001) is None
    assert scan(fit, 1).missed_by(1.0, 0.001) == pytest.approx(0.08 / np.sqrt(2), rel=0.4)


def test_frailty_is_not_taken_for_a_bend():
    panel, rng = BentPanel(bent.line, TWO_STATES, frailty=1.5), np.random.default_rng(0)
    fits = [panel.model(panel.draw(300, rng)).fit(bandwidth=1.0, degree=0) for _ in range(40)]
    assert sum(scan(fit).missed_by(1.0, 0.01) is not None for fit in fits) <= 3


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_a_given_bandwidth_that_hides_a_bend_warns_and_the_remedy_works(bumpy, kernel):
    model = BUMP.model(bumpy)
    fit = model.fit(bandwidth=0.4, kernel=kernel)
    for call in (fit.conf_band, fit.rates):
        with pytest.warns(mnp.ReliabilityWarning, match="0.4 for 'z' smooths away a bend") as caught:
            call(GRID)
    advised = float(str(caught[0].message).split()[-1].rstrip("."))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(GRID)
        model.fit(bandwidth=advised, kernel=kernel).conf_band(GRID)
        LINE.model(LINE.draw(1000, np.random.default_rng(0))).fit(bandwidth=0.4, kernel=kernel).conf_band(GRID)


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_every_estimate_has_limits_where_the_narrower_window_is_empty(kernel):
    panel = BentPanel(bent.bump, FOUR_STATES, normal=True)
    data = panel.draw(1500, np.random.default_rng(0))
    fit = panel.model(data[~data["z"].between(0.6, 0.9)]).fit(kernel=kernel)
    at = np.linspace(-0.6, 1.6, 23)
    for frame in (fit.conf_int(at), fit.rates(at), fit.first_passage_times(at, to=3)):
        known = frame.dropna(subset="estimate")
        assert ((known["lower"] <= known["estimate"]) & (known["estimate"] <= known["upper"])).all()


@pytest.mark.parametrize("levels", [3, 4, 7])
def test_a_covariate_with_few_values(bumpy, levels):
    band = BUMP.model(bumpy.assign(z=np.floor(bumpy["z"] * levels))).fit().conf_band(np.arange(levels))
    assert (band["upper"] - band["lower"]).between(0.01, 0.3).all()
