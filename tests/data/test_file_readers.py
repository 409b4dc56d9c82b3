"""What a file reader made of the data, tables of other libraries, and the remedies that messages give."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.data.models import ALL, OF_STATES, answer, build, clean_frame, fit, follow, warned


def foreign(library, frame):
    module = pytest.importorskip(library)
    return module.from_pandas(frame) if library == "polars" else module.table(frame)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("kind", [*ALL, "additive", "stream"])
def test_polars_and_arrow_tables(kind, library):
    assert_allclose(answer(kind, foreign(library, clean_frame())), answer(kind, clean_frame()))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("kind", [*ALL, "additive", "stream"])
def test_a_foreign_table_as_at(kind, library):
    results = fit(kind, clean_frame())
    at = pd.DataFrame({"t": [2, 9]} if kind == "inhomogeneous" else {"x": [4.5, 5.5]})
    pd.testing.assert_frame_equal(results.predict(foreign(library, at)), results.predict(at))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_foreign_types_and_nulls(library):
    frame = clean_frame()
    days = pd.Timestamp("2021-03-23 09:00") + pd.to_timedelta(frame["t"], unit="D")
    frame = frame.assign(
        id=(frame["id"] + 2**60).astype("Int64").mask(frame.index == 7),
        t=days.dt.tz_localize("Europe/Paris"),
        state=frame["state"].map({1: "a", 2: "b"}).mask(frame.index == 90),
    )
    assert_allclose(answer("panel", foreign(library, frame)), answer("panel", clean_frame().drop([7, 90])))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_a_foreign_column_as_a_series(library):
    table = foreign(library, clean_frame()[["x"]])
    expected = mnp.TransitionDistribution(clean_frame()[["x"]]).fit().cdf(5, clean_frame()[["x"]])
    for series in (table, table["x"]):
        assert_allclose(mnp.TransitionDistribution(series).fit().cdf(5, table), expected)


def test_one_foreign_table_or_its_batches_in_a_stream():
    table = foreign("pyarrow", clean_frame())
    polars = foreign("polars", clean_frame())
    for data in (table, table.to_reader(50), polars, polars.lazy(), polars.iter_slices(50), polars.clear()):
        stream = mnp.OnlinePanelMarkov("state ~ 1", "id", "t", [1, 2]).update(data)
        assert stream.nobs == (232 if stream.n_rows else 0)


def padded_file(stray_at):
    frame = clean_frame().sort_values("t", kind="stable").assign(id=lambda f: f["id"].map("{:03d}".format))
    stray = pd.DataFrame({"id": ["X1"], "t": 0, "state": 1, "x": 5.0})
    return io.StringIO(pd.concat([frame[:stray_at], stray, frame[stray_at:]]).to_csv(index=False))


@pytest.mark.parametrize("stray_at", [10, 230])
def test_leading_zeros_that_come_and_go_between_chunks(stray_at):
    def streamed(**options):
        chunks = pd.read_csv(padded_file(stray_at), chunksize=100, **options)
        return mnp.OnlinePanelMarkov("state ~ 1", "id", "t", [1, 2]).update(chunks)

    with pytest.warns(mnp.ReliabilityWarning, match=r"leading zeros.*dtype=\{'id': str\}"):
        streamed()
    assert streamed(dtype={"id": str}).nobs == 232


def test_leading_zeros_between_accumulators():
    early, late = (
        mnp.OnlinePanelMarkov("state ~ 1", "id", "t", [1, 2]).update(chunk)
        for chunk in pd.read_csv(padded_file(10), chunksize=121)
    )
    with pytest.warns(mnp.ReliabilityWarning, match="leading zeros"):
        early.merge(late).fit()


@pytest.mark.parametrize("kind", [*ALL, "additive"])
def test_leading_zeros_in_chunks_that_were_joined(kind):
    assert "'001' and 1" in warned(kind, pd.concat(pd.read_csv(padded_file(10), chunksize=100)))[0]


def test_leading_zeros_in_states():
    frame = clean_frame().astype({"state": object})
    frame.loc[:100, "state"] = frame["state"].map("{:02d}".format)
    assert "'01' and 1" in warned("panel", frame)[0]


@pytest.mark.parametrize("kind", ["panel", "additive"])
@pytest.mark.parametrize("labels", [{8: "8 or more"}, {1: "never", 8: "always"}, {1: "refused"}])
def test_numbers_made_categorical_by_value_labels(kind, labels):
    file = io.BytesIO()
    clean_frame().assign(x=lambda f: f["id"]).to_stata(file, value_labels={"x": labels})

    def read(**options):
        return pd.read_stata(io.BytesIO(file.getvalue()), **options)

    assert "convert_categoricals=False" in warned(kind, read())[0]
    assert warned(kind, read(convert_categoricals=False)) == warned(kind, read(), x="C(x)") == []


def test_groups_named_by_digits_get_no_warning():
    groups = pd.Categorical.from_codes(clean_frame()["id"] % 4, ["0", "1", "2", "3+"])
    assert warned("panel", clean_frame().assign(x=groups)) == []


@pytest.mark.parametrize("kind", [*ALL, "additive", "stream"])
@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_the_wrong_separator(kind, separator):
    with pytest.raises(mnp.DataError) as caught:
        build(kind, pd.read_csv(io.StringIO(clean_frame().to_csv(sep=separator, index=False))))
    assert f"sep={separator!r}" in str(caught.value)


def test_a_title_above_the_header():
    with pytest.raises(mnp.DataError, match="skiprows="):
        build("panel", pd.read_csv(io.StringIO("Results,,,\n" + clean_frame().to_csv(index=False))))


@pytest.mark.parametrize("kind", ["panel", "stream", "transition"])
@pytest.mark.parametrize(
    ("write", "unit"),
    [
        ("wave-{}".format, None),
        ("Visit {}".format, None),
        ("1 {:03}".format, None),
        ("{} days".format, None),
        (lambda t: f"{10 + t // 60}:{t % 60:02}", "minute"),
        (lambda t: (pd.Period("2019-01") + t).strftime("%b-%y"), None),
        (lambda t: f"{t}+" if t == 29 else t, None),
    ],
)
def test_remedies_for_times_that_are_no_numbers(kind, write, unit):
    frame = clean_frame().assign(t=lambda f: f["t"].map(write))
    with pytest.raises(mnp.DataError) as caught:
        build(kind, frame)
    options = {"time_unit": unit} if kind in OF_STATES else {}
    assert_allclose(answer(kind, frame.assign(t=follow(caught.value, frame)), **options), answer(kind, clean_frame()))


def test_coercion_is_advised_only_where_it_keeps_the_numbers():
    frame = clean_frame()
    with pytest.raises(mnp.DataError, match=r"data\['t'\].map\(\{'early': 0"):
        build("panel", frame.assign(t=np.where(frame["t"] < 15, "early", "late")))
    frame = frame.assign(x=frame["x"].astype(object).mask(frame.index == 7, "Eqp"))
    with pytest.raises(mnp.DataError) as caught:
        build("panel", frame)
    assert build("panel", frame.assign(x=follow(caught.value, frame))).nobs == 231


@pytest.mark.parametrize("kind", ["panel", "stream"])
def test_waves_that_skip_a_state_need_the_continuous_clock(kind):
    frame = clean_frame().assign(state=lambda f: f["state"] + (f["x"] > 5.5))
    options = {"states": [1, 2, 3], "allowed": [(1, 2), (2, 1), (2, 3), (3, 2)]}
    with pytest.raises(mnp.DataError, match="pass clock='continuous'"):
        build(kind, frame, **options)
    assert build(kind, frame, clock="continuous", **options).nobs == 232


def test_states_that_are_never_left_are_named():
    counts = [[70, 20, 10], [0, 50, 0], [0, 0, 50]]
    with pytest.raises(mnp.DataError, match=r"absorbing=\[1, 2\]"):
        mnp.PanelMarkov.from_counts(counts).fit().absorption_probabilities()
    found = mnp.PanelMarkov.from_counts(counts, absorbing=[1, 2]).fit().absorption_probabilities()
    assert_allclose(found["estimate"][:2], [2 / 3, 1 / 3], rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_the_data_of_the_vignettes_give_no_warning():
    data = mnp.datasets
    spells = data.simulate_hall_bura(process=2, delta=0.02, observed="spells", n_subjects=20, seed=0)
    models = [
        mnp.PanelMarkov.from_formula("region ~ wear + C(series)", data.banknotes(), "note", "week"),
        mnp.InhomogeneousMarkov.from_formula("present ~ time", data.fossil_record()),
        mnp.InhomogeneousMarkov.from_formula("state ~ time", spells, "subject", end="end"),
        mnp.CumulativeRegressogram.from_formula("trappings ~ lag(trappings)", data.lynx(), time="year"),
        mnp.StationaryDensity.from_formula("x ~ 1", data.simulate_lacour(5000, "gamma", seed=0)),
    ]
    assert all(model.nobs > 0 for model in models)
