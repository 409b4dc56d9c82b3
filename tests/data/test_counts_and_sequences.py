"""Tables of counts and plain sequences give the fit of the rows that they stand for."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp

pytestmark = pytest.mark.filterwarnings("error")

STATES = ["low", "mid", "high"]
COUNTS = np.array([[40, 9, 0], [6, 30, 8], [2, 5, 21]])
TABLE = pd.DataFrame(COUNTS, STATES, STATES)
TIDY = TABLE.stack().rename_axis(["from", "to"]).reset_index(name="count")
PAIRS = TIDY.loc[TIDY.index.repeat(TIDY["count"])].reset_index(drop=True)


def rows_fit(gap=1):
    rows = mnp.wide_to_long(PAIRS.assign(gap=gap), {"from": 0, "to": "gap"})
    return mnp.PanelMarkov.from_formula("state ~ 1", rows, "subject", "time", states=STATES).fit()


@pytest.mark.parametrize(
    "counts",
    [
        COUNTS,
        COUNTS.tolist(),
        TABLE[STATES[::-1]],
        TABLE.mask(TABLE == 0),
        TABLE.reset_index(drop=True),
        TABLE.to_dict("index"),
        pd.read_csv(io.StringIO(TABLE.to_csv())),
        pd.crosstab(PAIRS["from"], PAIRS["to"], margins=True),
        TIDY,
        TIDY.set_axis(["before", "after", "firms"], axis=1),
        pd.DataFrame(COUNTS, STATES),
        TIDY.set_axis(["Var1", "Var2", "Freq"], axis=1),
        PAIRS.value_counts(["from", "to"]),
        TABLE.stack().to_dict(),
    ],
)
def test_counts_give_the_intervals_of_their_rows(counts):
    results = mnp.PanelMarkov.from_counts(counts, states=STATES).fit()
    assert_allclose(results.transition_matrix(), COUNTS / COUNTS.sum(axis=1, keepdims=True), atol=1e-6)
    pd.testing.assert_frame_equal(results.conf_int(), rows_fit().conf_int())


@pytest.mark.parametrize("gaps", [2, 0.5, np.where(np.arange(len(PAIRS)) % 2, 1, 3)])
def test_gaps(gaps):
    if np.ndim(gaps):
        model = mnp.PanelMarkov.from_counts(PAIRS.assign(gap=gaps, count=1), states=STATES)
    else:
        model = mnp.PanelMarkov.from_counts(TABLE, gaps)
    pd.testing.assert_frame_equal(model.fit().conf_int(), rows_fit(gaps).conf_int())


@pytest.mark.parametrize("labels", [["A", "B", "D"], [1, 2, 3]])
def test_a_table_from_a_file_with_no_row_for_default(labels):
    file = pd.DataFrame([[90, 8, 3], [10, 70, 9]], labels[:2], labels).to_csv()
    for table in (pd.read_csv(io.StringIO(file), index_col=0), pd.read_csv(io.StringIO(file))):
        found = mnp.PanelMarkov.from_counts(table, absorbing=labels[2]).state_table()
        assert found.to_numpy().tolist() == [[90, 8, 3], [10, 70, 9], [0, 0, 0]]


@pytest.mark.parametrize(
    ("counts", "gap", "cause"),
    [
        (COUNTS / 49, 1, "no count"),
        (-COUNTS, 1, "no count"),
        (0 * COUNTS, 1, "Every count is 0"),
        (COUNTS[:2], 1, "no labels"),
        (COUNTS[0], 1, "square table"),
        (COUNTS * 10**8, 1, "over the limit"),
        (TABLE.add_prefix("to "), 1, "same label"),
        (TIDY[["from", "to"]], 1, "'count'"),
        (TABLE, 0, "above zero"),
        (TIDY.assign(gap=2), 3, "left out"),
    ],
)
def test_bad_counts(counts, gap, cause):
    with pytest.raises(mnp.DataError, match=cause):
        mnp.PanelMarkov.from_counts(counts, gap)


def test_percentages_get_a_warning():
    with pytest.warns(mnp.ReliabilityWarning, match="percentages"):
        mnp.PanelMarkov.from_counts([[91, 9], [15, 85]])


@pytest.mark.parametrize(
    ("sequences", "expected"),
    [
        (list("aabab"), [[1, 2], [1, 0]]),
        ("aabab", [[1, 2], [1, 0]]),
        (pd.Series(list("aabab"), index=[5, 4, 3, 2, 1]), [[1, 2], [1, 0]]),
        (pd.Categorical(list("aabab"), ["b", "a"]), [[0, 1], [2, 1]]),
        ([list("aab"), list("ba")], [[1, 1], [1, 0]]),
        ({"x": "aab", "y": "ba"}, [[1, 1], [1, 0]]),
        (np.array([[0, 0, 1, np.nan, np.nan, np.nan], [np.nan, 1, 0, np.nan, np.nan, np.nan]]), [[1, 1], [1, 0]]),
        (pd.DataFrame([list("aab"), ["b", "a", None]]), [[1, 1], [1, 0]]),
    ],
)
def test_sequences(sequences, expected):
    assert mnp.PanelMarkov.from_sequences(sequences).state_table().to_numpy().tolist() == expected


def test_a_blank_in_a_sequence_makes_a_longer_gap():
    states = np.random.default_rng(0).integers(2, size=200).astype(float)
    states[5::10] = np.nan
    rows = pd.DataFrame({"state": states, "time": range(200)}).dropna()
    expected = mnp.PanelMarkov.from_formula("state ~ 1", rows, None, "time").fit()
    pd.testing.assert_frame_equal(mnp.PanelMarkov.from_sequences(states).fit().conf_int(), expected.conf_int())


@pytest.mark.parametrize(
    ("sequences", "cause"),
    [
        ([], "No sequence"),
        ([[1], [2]], "No sequence"),
        ([[1, 2], 1], "mixes"),
        (3, "must be a list"),
        (pd.DataFrame({"id": range(20), "first": 1, "second": 2}), "'id' looks like ids"),
    ],
)
def test_bad_sequences(sequences, cause):
    with pytest.raises(mnp.DataError, match=cause):
        mnp.PanelMarkov.from_sequences(sequences)
