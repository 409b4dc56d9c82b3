"""What PanelResults offers works on a stream's fit as on the batch model's, or is refused with a remedy."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from tests.streams.naive import AT, batch, panel, stream

VISITS = panel(600)
VISITS = VISITS[~(VISITS["state"] == 2).groupby(VISITS["id"]).transform(lambda dead: dead.cumsum() - dead > 0)]
MOVES = np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0]])
RESULTS = pickle.loads(pickle.dumps(stream(allowed=MOVES).update(VISITS).fit()))
BATCH = batch(VISITS, allowed=[(0, 1), (0, 2), (1, 0), (1, 2)])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("time_in_states", {"horizon": 5}),
        ("time_in_states", {"horizon": 5, "average": True}),
        ("life_expectancy", {}),
        ("predict", {"horizon": [1, 3]}),
        ("conf_band", {"horizon": [1, 3]}),
        ("conf_int", {"horizon": [1, 3], "average": True}),
    ],
)
def test_estimates_are_the_batch_models(method, options):
    found, expected = (getattr(one, method)(AT, **options) for one in (RESULTS, BATCH))
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-7)
    for limit in found.filter(["lower", "upper"]):
        np.testing.assert_allclose(found[limit], expected[limit], rtol=0.2, atol=0.03)


def test_log_score_needs_rows_at_the_kept_points():
    new = VISITS.assign(x=0.5)
    pd.testing.assert_series_equal(RESULTS.log_score(new), BATCH.log_score(new), atol=1e-7)
    with pytest.raises(mnp.DataError, match="not among the points in at="):
        RESULTS.log_score(VISITS)


@pytest.mark.parametrize("plot", ["plot_survival", "plot_occupancy"])
def test_plots_ask_for_what_the_rows_would_have_told(plot):
    draw = getattr(RESULTS, plot)
    with pytest.raises(mnp.DataError, match="how far to draw in horizon="):
        draw(AT)
    with pytest.raises(mnp.DataError, match="Give its points in at="):
        draw(horizon=5)
    assert draw({"x": 0.5, "group": "a"}, horizon=5).lines
    plt.close("all")


def test_the_model_is_the_accumulator_and_the_fit_stays_as_it_was():
    online = stream(allowed=MOVES).update(VISITS[VISITS["id"] < 300])
    results = online.fit()
    before = results.predict()
    assert results.model is online
    online.update(VISITS[VISITS["id"] >= 300])
    pd.testing.assert_frame_equal(results.predict(), before)
    assert RESULTS.model.nobs == online.nobs > results.nobs
