"""Chunks are read as whole frames are, and what cannot be used is refused without harm."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pymarkovnp as mnp
from tests.streams.naive import AT, assert_same, batch, panel, pieces, stream

VISITS = panel(120).sort_values("t", kind="stable").reset_index(drop=True)
BATCH = batch(VISITS)
DAYS = pd.to_timedelta(VISITS["t"], unit="D")
SPRING = pd.Timestamp("2021-03-23 09:00") + DAYS  # the clocks change on the 28th


def facts(results):
    lines = str(results.summary()).splitlines()
    return sorted(" ".join(line.split()) for line in lines if line.startswith(("Rows", "Dropped", "Subjects", "Gaps")))


@pytest.mark.parametrize(
    "changes",
    [
        {"t": SPRING},
        {"t": SPRING.dt.tz_localize("Europe/Paris")},
        {"t": SPRING.dt.strftime("%d/%m/%Y")},
        {"t": SPRING.dt.strftime("%Y-%m-%dT%H:%M:%S+02:00")},
        {"t": SPRING.dt.to_period("D")},
        {"t": SPRING.dt.date},
        {"t": DAYS},
        {"t": VISITS["t"] + 1_700_000_000},
        {"t": VISITS["t"].astype(str), "x": VISITS["x"].map(repr)},
        {"id": " n" + VISITS["id"].astype(str), "group": VISITS["group"] + " "},
        {"id": VISITS["id"] + 0.5, "state": VISITS["state"].astype(float)},
        {"id": VISITS["id"].astype("category"), "group": VISITS["group"].astype("category")},
        {"id": VISITS["id"].astype("UInt64") + 2**63, "state": VISITS["state"].astype("Int8")},
        {name: VISITS[name].convert_dtypes(dtype_backend="pyarrow") for name in VISITS},
    ],
)
def test_other_types_give_the_same_result_also_after_a_checkpoint(changes, tmp_path):
    frame = VISITS.assign(**changes)
    kept = frame.copy()
    stream().update(pieces(frame.iloc[:150], 75)).save(tmp_path / "state")
    assert_same(mnp.OnlinePanelMarkov.load(tmp_path / "state").update(frame.iloc[150:]).fit(), BATCH)
    pd.testing.assert_frame_equal(frame, kept)


def test_the_type_of_the_ids_may_change_between_chunks():
    chunks = pieces(VISITS, 60)
    kinds = [int, float, str, "Int64"] * len(chunks)
    assert_same(stream().update(c.astype({"id": k}) for c, k in zip(chunks, kinds, strict=False)).fit(), BATCH)


def test_ids_and_times_in_the_index():
    assert_same(stream().update(pieces(VISITS.set_index(["id", "t"]), 100)).fit(), BATCH)


def test_calendar_months_and_a_chunk_that_breaks_their_pattern():
    frame = VISITS.assign(t=[pd.Timestamp("2020-01-31") + pd.offsets.MonthEnd(t) for t in VISITS["t"]])
    online = stream(time_unit="month").update(pieces(frame, 40))
    assert_same(online.fit(), BATCH)
    with pytest.raises(mnp.DataError, match="counted in calendar months"):
        online.update(frame.tail(1).assign(t=pd.Timestamp("2030-01-10")))


def test_the_order_of_day_and_month_carries_over_and_may_not_change():
    frame = VISITS.assign(t=(pd.Timestamp("2021-01-28") + DAYS).dt.strftime("%d/%m/%Y"))
    online = stream().update(pieces(frame, 40))  # the last chunks alone are ambiguous
    assert_same(online.fit(), BATCH)
    with pytest.raises(mnp.DataError, match="mixes day-first"):
        online.update(frame.tail(1).assign(t="12/25/2021"))
    with pytest.raises(mnp.DataError, match="dates in some rows and numbers in others"):
        online.update(VISITS.tail(1))


def test_dates_as_a_covariate_and_a_resolution_as_a_duration(tmp_path):
    frame = VISITS.assign(t=SPRING, born=pd.Timestamp("1980-01-01") + pd.to_timedelta(VISITS["id"] * 9, unit="D"))
    at = {"born": ["1981-01-01", "1982-01-01"]}
    stream("state ~ born", at, 20, time_unit="week", resolution="1D").update(frame).save(tmp_path / "state")
    results = mnp.OnlinePanelMarkov.load(tmp_path / "state").fit()
    assert_same(results, batch(frame, "state ~ born", 20, time_unit="week"), at)


@pytest.mark.parametrize("formula", ["state ~ center(x)", "C(state) ~ I(2 * x) + I(x > 0.4)", "I(state % 3) ~ Q('x')"])
def test_formulas(formula):
    at = {"x": [0.2, 0.7]}
    assert_same(stream(formula, at).update(pieces(VISITS, 100)).fit(), batch(VISITS, formula), at)


def test_missing_values_join_the_gaps_and_are_counted():
    frame = VISITS.astype({"state": float, "id": float, "t": float})
    for k, name in enumerate(frame):
        frame.loc[frame.index % 23 == k, name] = np.nan
    blank = pd.DataFrame(None, index=range(3), columns=frame.columns)
    results = stream().update([frame.iloc[:0], blank, *pieces(frame, 31)]).fit()
    whole = batch(pd.concat([frame, blank.astype(frame.dtypes)]))
    assert_same(results, whole)
    assert facts(results) == facts(whole)
    with pytest.raises(mnp.DataError, match="is missing"):
        stream(missing="raise").update(frame)


@pytest.mark.parametrize("duplicates", ["first", "last"])
@pytest.mark.parametrize("size", [37, 1000])
def test_duplicates_in_one_chunk_or_in_two(duplicates, size):
    changed = VISITS.iloc[::5].assign(state=lambda rows: (rows["state"] + 1) % 3, x=0.5)
    frame = pd.concat([VISITS, VISITS.iloc[1::5], changed]).sort_values("t", kind="stable")
    online, whole = stream(duplicates=duplicates).update(pieces(frame, size)), batch(frame, duplicates=duplicates)
    assert_same(online.fit(), whole)
    assert facts(online.fit()) == facts(whole)
    assert online.nobs == online.state_table().to_numpy().sum() == whole.nobs


def test_shards_may_share_an_identical_row_but_not_a_different_one():
    early, late = VISITS[VISITS["t"] <= 4], VISITS[VISITS["t"] >= 4]
    assert_same(stream().update(late).merge(stream().update(early)).fit(), BATCH)
    with pytest.raises(mnp.DataError, match="accumulators disagree"):
        stream().update(late.assign(state=0)).merge(stream().update(early))


LAST = VISITS[VISITS["id"] == VISITS["id"].iloc[-1]].tail(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": 0}, r"subject \d+ at time 0 is older than one already counted"),
        ({"state": (LAST["state"] + 1) % 3}, "two rows for subject"),
        ({"t": 99, "state": 7}, "add it to states="),
        ({"t": 99.5}, "resolution="),
        ({"t": 99, "x": "Eqp"}, "'Eqp'"),
        ({"t": 99, "x": "0,5"}, "decimal comma"),
        ({"t": 99, "x": np.inf}, "inf"),
        ({"t": 99, "group": "A"}, "differ only by case"),
        ({"t": 99, "x": LAST["x"].astype("category")}, r"Write C\(x\)"),
        ({"t": 99, "w": 2}, "weight changes from 1 to 2"),
    ],
)
def test_a_failed_update_changes_nothing(changes, message, tmp_path):
    online = stream(weights="w").update(VISITS.assign(w=1))
    online.save(tmp_path / "before")
    with pytest.raises(mnp.DataError, match=message):
        online.update([VISITS.assign(w=1, id=VISITS["id"] + 1000), LAST.assign(**{"w": 1} | changes)])
    online.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()


def test_a_forbidden_move_across_chunks_names_the_subject():
    rows = pd.DataFrame({"id": "k", "t": [0, 1], "state": [2, 0]})
    online = stream("state ~ 1", None, absorbing=2).update(rows.head(1))
    for attempt in (online.update, lambda rest: online.merge(stream("state ~ 1", None, absorbing=2).update(rest))):
        with pytest.raises(mnp.DataError, match="from 2 to 0 for subject 'k' at time 1"):
            attempt(rows.tail(1))
    assert online.n_rows == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0.2}, "bandwidth"),
        ({"at": AT.head(4)}, "at"),
        ({"states": [2, 1, 0]}, "states"),
        ({"kernel": "uniform"}, "kernel"),
        ({"schedule": "recursive"}, "schedule"),
        ({"whole_paths": True}, "whole_paths"),
        ({"absorbing": 1}, "allowed or absorbing"),
        ({"formula": "state ~ I(x**2) + C(group)"}, "formula"),
    ],
)
def test_merge_refuses_what_does_not_match(options, message):
    with pytest.raises(mnp.DataError, match=f"differ in {message},"):
        stream().merge(stream(**options))


def test_merge_refuses_rows_that_would_count_twice():
    online = stream().update(VISITS)
    for other, message in [
        (online, "itself"),
        (stream().update(VISITS), "Both accumulators cover"),
        (VISITS, "update"),
    ]:
        with pytest.raises(mnp.DataError, match=message):
            online.merge(other)
    with pytest.raises(mnp.DataError, match="Both accumulators cover"):
        stream().update(VISITS[VISITS["t"] % 2 == 0]).merge(stream().update(VISITS[VISITS["t"] % 2 == 1]))
    assert_same(online.fit(), BATCH)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": None}, "states="),
        ({"at": None}, "at has no column 'x'"),
        ({"at": [0.5]}, "dict or a DataFrame"),
        ({"at": {"x": np.nan, "group": "a"}}, "missing value"),
        ({"at": {"x": 1, "group": "a", "y": 1}}, "does not use"),
        ({"bandwidth": 0}, "above zero"),
        ({"bandwidth": "auto", "schedule": "fixed"}, "needs a number"),
        ({"decay": 0.2}, "do not apply"),
        ({"schedule": "recursive", "decay": 1}, "between 0 and 1"),
        ({"schedule": "recursive", "weight_power": 0.5}, "from 0 to 0.2"),
        ({"resolution": 0}, "above zero"),
        ({"resolution": 0.5, "clock": "discrete"}, "whole number"),
        ({"time_unit": "fortnite"}, "no length of time"),
        ({"weights": [1, 2]}, "name of one column"),
        ({"formula": "state ~ standardize(x) + group"}, "rows yet to come"),
        ({"formula": "state ~ abs(center(x)) + group"}, "learns from all the rows"),
        ({"formula": "state ~ I(x - x.mean()) + group"}, "depends on other rows"),
        ({"formula": "state ~ lag(x) + group"}, "lag"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mnp.DataError, match=message):
        stream(**options)


def test_bad_calls():
    for call, message in [
        (lambda: stream().fit(), "Too few rows"),
        (lambda: stream().update(VISITS.drop(columns="x")), "no column 'x'"),
        (lambda: stream().update("visits.csv"), "must be a pandas DataFrame"),
        (lambda: stream().update(VISITS, bandwidth=0.1), "schedule='batch'"),
        (lambda: stream().update(VISITS.assign(x=0.5)).fit(), "constant"),
        (lambda: stream(resolution=1).update(VISITS).fit("root"), "discrete clock"),
    ]:
        with pytest.raises(mnp.DataError, match=message):
            call()


def test_what_needs_the_rows_or_another_point_says_so():
    results = stream().update(VISITS).fit()
    for name in ("markov_test", "covariate_test", "homogeneity_test", "prevalence", "simulate", "rate_ratios", "llf"):
        with pytest.raises(mnp.DataError, match="needs the raw rows"):
            getattr(results, name)()
    with pytest.raises(mnp.DataError, match=r"x=0.3, group=a is not among the points in at="):
        results.predict({"x": 0.3, "group": "a"})
    assert len(results.predict({"x": 0.7 + 0.1, "group": "a"})) == 9
    assert len(results.simulate(4, [0, 1, 2], {"x": 0.5, "group": "a"}, seed=0)) == 12


def test_results_print_plot_and_pickle():
    online = pickle.loads(pickle.dumps(stream(bandwidth="auto").update(VISITS)))
    results = online.fit("root")
    assert str(results.summary()) == str(pickle.loads(pickle.dumps(results)).summary())
    assert "recursive, rule of thumb" in str(results.summary())
    np.testing.assert_allclose(results.plot().lines[0].get_xdata(), [0.2, 0.5, 0.8])
    assert len(results.gap_diagnostics()) == 3 * len(AT)


def test_a_point_or_a_stratum_without_data_is_nan():
    results = stream(at={"x": [0.5, 50, 0.5], "group": ["a", "a", "c"]}).update(VISITS).fit()
    with pytest.warns(mnp.NoDataWarning):
        assert results.conf_band()["lower"].isna().tolist() == [False] * 9 + [True] * 18
    assert "no data to estimate from" in str(results.summary())


def test_a_term_that_is_equal_at_every_first_visit_asks_for_a_bandwidth():
    frame = VISITS.assign(x=VISITS["t"] - VISITS.groupby("id")["t"].transform("min"))
    with pytest.warns(mnp.ReliabilityWarning, match="hardly varies"):
        stream("state ~ x", [1, 3, 5], "auto").update(frame).fit()


ROW = st.tuples(
    st.sampled_from([1, 2, 3, "3", None]),
    st.sampled_from([0, 1, 2, 3, 5, 10**9, None]),
    st.sampled_from([0, 1, 2, "1", None]),
    st.sampled_from([0.2, 0.5, 0.9, "0.5", None]),
    st.sampled_from(["a", "b", "c", None]),
)


@settings(max_examples=40, phases=[Phase.generate])
@given(
    st.lists(ROW, min_size=8, max_size=30), st.integers(3, 30), st.sampled_from([0.3, "auto", np.inf]), st.booleans()
)
def test_messy_frames_give_valid_results_or_a_data_error(rows, size, bandwidth, last):
    frame = pd.DataFrame(rows, columns=VISITS.columns).sort_values("t", kind="stable")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mnp.MarkovWarning)
        try:
            online = stream(bandwidth=bandwidth, duplicates="last" if last else "first").update(pieces(frame, size))
            results = online.fit()
        except mnp.DataError:
            return
        band = results.conf_band().dropna()
        assert ((band["lower"] >= 0) & (band["lower"] <= band["estimate"]) & (band["upper"] <= 1 + 1e-12)).all()
        assert results.nobs == online.nobs
        assert "Transitions" in str(results.summary())
