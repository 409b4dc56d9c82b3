"""Published tables, and the mistakes that the matrix functions recognise. Each remedy is followed as it is written."""

import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import pymarkovnp as mnp
from pymarkovnp import linalg

pytestmark = pytest.mark.filterwarnings("error::pymarkovnp.MarkovWarning")

STATES = ["A", "B", "D"]
YEAR = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0, 0, 1]], STATES, STATES)
RATES = linalg.logm(YEAR)
NO_DEFAULT = YEAR.iloc[:2]
ZERO_DEFAULT = NO_DEFAULT.reindex(STATES, fill_value=0)
WITH_NR = (100 * NO_DEFAULT.mul([0.95, 0.9], axis=0)).assign(NR=[5, 10])
NEW = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0.5, 0.3, 0.2]], ["A", "B", "New"], STATES)
COUNTS = pd.DataFrame([[450, 40, 10], [20, 160, 20]], STATES[:2], STATES)
CSV = 'From/To,A,B,D\nA,90.0%,8.0 %,"2,0"\nB,10%,80%,10%\nD,-,–,\n'
TIDY = "linalg.as_stochastic({})"
TURN = "linalg.as_stochastic(np.transpose({}))"
LOG = "linalg.logm(linalg.as_stochastic({}))"
monthly = partial(linalg.matrix_root, n=12)


def generator(P):
    return linalg.embeddability(P).generator


def follow(remedy, message, **names):
    assert remedy in str(message)
    return eval(remedy, {"np": np, "linalg": linalg}, names)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (YEAR, {}),
        (100 * YEAR, {}),
        (NO_DEFAULT, {}),
        (ZERO_DEFAULT, {"absorbing": "D"}),
        (ZERO_DEFAULT.iloc[::-1], {}),
        (YEAR.mul([100, 100, 1], axis=0), {}),
        (WITH_NR, {"withdrawn": "NR"}),
        (WITH_NR.assign(NR=[2, 3], Paid=[3, 7]), {"withdrawn": ["NR", "Paid"], "absorbing": ["D"]}),
        (WITH_NR[["NR", *STATES]].reset_index(drop=True), {"withdrawn": "NR"}),
        (WITH_NR.assign(Total=100), {"withdrawn": "NR"}),
        (pd.read_csv(io.StringIO(CSV)), {}),
        (pd.read_csv(io.StringIO(CSV), index_col=0), {}),
        (pa.Table.from_pandas(NO_DEFAULT.reset_index()), {}),
        (YEAR.rename(index=lambda state: f"from {state.lower()}"), {}),
        (COUNTS, {}),
        ((10 * COUNTS).map("{:,}".format), {}),
        (pd.concat([COUNTS, COUNTS.sum().to_frame("All").T]).assign(All=[500, 200, 700]), {}),
    ],
)
def test_published_tables(table, options):
    pd.testing.assert_frame_equal(linalg.as_stochastic(table, **options), YEAR)


def test_tables_without_text_labels():
    assert_allclose(linalg.as_stochastic(WITH_NR.to_numpy().tolist(), withdrawn=3), YEAR)
    assert_allclose(linalg.as_stochastic(sparse.csr_array(ZERO_DEFAULT.to_numpy())), YEAR)
    numbered = linalg.as_stochastic(pd.read_csv(io.StringIO("from,1,2,3\n1,90,8,2\n2,10,80,10")), absorbing=3)
    assert_allclose(numbered, YEAR)
    assert list(numbered.index) == list(numbered.columns) == ["1", "2", "3"]


def test_a_prefix_is_a_whole_word():
    grades = ["AAA", "AA", "A"]
    table = pd.DataFrame(NO_DEFAULT.to_numpy(), ["from AAA", "from AA"], grades)
    assert_allclose(linalg.as_stochastic(table.iloc[::-1]), YEAR)
    assert list(linalg.as_stochastic(pd.DataFrame(YEAR.to_numpy(), grades)).columns) == grades


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 8))
def test_rounding_and_the_order_of_rows_hardly_matter(seed, size):
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet(np.ones(size), size)
    kept = rng.uniform(0.8, 1, (size, 1))
    printed = pd.DataFrame(100 * np.hstack([truth * kept, 1 - kept])).map("{:.1f}%".format)
    found = linalg.as_stochastic(printed.iloc[rng.permutation(size)], withdrawn=size)
    assert_allclose(found.sum(axis=1), 1)
    assert_allclose(found, truth, atol=0.006)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (WITH_NR, {}, "'NR' was read as withdrawn"),
        (YEAR.mul([100, 1000, 100], axis=0), {}, "'B' sums to 1000"),
        (WITH_NR[STATES], {}, "as little as 90.0%"),
        (YEAR.set_axis(["prime", "weak", "gone"]), {}, "were taken for"),
        (NEW.set_axis(STATES), {"absorbing": "D"}, "moves out of 'D'"),
    ],
)
def test_guesses_are_announced(table, options, cause):
    with pytest.warns(mnp.ReliabilityWarning, match=cause):
        pd.testing.assert_frame_equal(linalg.as_stochastic(table, **options), YEAR)


def test_other_states_without_a_row_or_a_column():
    with pytest.warns(mnp.ReliabilityWarning, match=r"absorbing=\['D', 'Paid'\]"):
        guessed = linalg.as_stochastic(WITH_NR.rename(columns={"NR": "Paid"}))
    assert_allclose(guessed, linalg.as_stochastic(WITH_NR, absorbing=["D", "NR"]))
    assert_allclose(guessed.loc["B"], [0.09, 0.72, 0.09, 0.1])
    with pytest.warns(mnp.ReliabilityWarning, match="'New' has no column"):
        assert_allclose(linalg.as_stochastic(NEW, absorbing="D").loc["New"], [0.5, 0.3, 0.2, 0])


@pytest.mark.parametrize(
    ("table", "cause", "remedy"),
    [
        (100 * NO_DEFAULT.T, "transposed", "np.transpose(table)"),
        ((100 * NO_DEFAULT).assign(Issuers=[812, 77]), "no destination", "table.drop(columns=['Issuers'])"),
        (ZERO_DEFAULT * 37.7, "sums to 37.7", "table.div(table.sum(axis=1), axis=0)"),
        (RATES, "holds -0.1", "linalg.expm(table)"),
    ],
)
def test_remedies_for_tables(table, cause, remedy):
    with pytest.raises(mnp.DataError, match=cause) as caught:
        linalg.as_stochastic(table)
    assert_allclose(linalg.as_stochastic(follow(remedy, caught.value, table=table)), YEAR, atol=1e-12)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (WITH_NR, {"withdrawn": "WR"}, "'WR', which is no column"),
        (WITH_NR, {"withdrawn": "NR", "absorbing": "NR"}, "both"),
        (WITH_NR, {"withdrawn": [], "absorbing": "D"}, "no row, or a row of zeros, for 'NR'"),
        ([[0, 0, 100], [10, 80, 10]], {"withdrawn": 2}, "Everything in the row 0"),
        ([["99", "<1"], ["0", "100"]], {}, "'<1' in row 0, column 1"),
        (pd.concat([YEAR, YEAR]), {}, "rows repeat"),
        (np.ones((2, 2, 2)), {}, "one matrix at a time"),
        (np.zeros((2, 2)), {}, "only zeros"),
        ([], {}, "empty"),
        ([[0.5, 0.5], [1]], {}, "differ in length"),
    ],
)
def test_tables_that_cannot_be_read(table, options, cause):
    with pytest.raises(mnp.DataError, match=cause):
        linalg.as_stochastic(table, **options)


@pytest.mark.parametrize("function", [monthly, generator])
@pytest.mark.parametrize(
    ("P", "cause", "remedy"),
    [
        (100 * YEAR, "percentages", TIDY),
        ((100 * ZERO_DEFAULT).to_numpy().tolist(), "percentages", TIDY),
        (NO_DEFAULT, "no row for 'D'", TIDY),
        (NO_DEFAULT.to_numpy(), "needs a row", TIDY),
        (ZERO_DEFAULT, "row of zeros", TIDY),
        (NO_DEFAULT.reindex(STATES), "blank cells", TIDY),
        (COUNTS.reindex(STATES, fill_value=0), "sums to 500", TIDY),
        (YEAR.map("{:.0%}".format), "text", TIDY),
        (YEAR.T, "transposed", TURN),
        (100 * YEAR.T.to_numpy(), "transposed", TURN),
        (sparse.csr_matrix(ZERO_DEFAULT.T.to_numpy()), "transposed", TURN),
        (NO_DEFAULT.T, "columns are the origins", TURN),
        (RATES, "generator", "linalg.expm({})"),
        (YEAR[["D", "A", "B"]], "different orders", "{}.iloc[:, [1, 2, 0]]"),
        (YEAR[["B", "A", "D"]].add_prefix("to "), "different orders", "{}.iloc[:, [1, 0, 2]]"),
        (NEW, "'New' among the rows", TIDY.format("{}.drop(index=['New'])")),
        (NEW.iloc[[2, 0, 1]], "different labels", TIDY.format("{}.drop(index=['New'])")),
        (pd.DataFrame(NEW.to_numpy()[[2, 0, 1]], [0, 1, 2], [1, 2, 3]), "different", TIDY.format("{}.drop(index=[0])")),
    ],
)
def test_remedies_for_transition_matrices(function, P, cause, remedy):
    with pytest.raises(mnp.DataError, match=cause) as caught:
        function(P)
    assert_allclose(function(follow(remedy.format("P"), caught.value, P=P)), function(YEAR), atol=1e-12)


@pytest.mark.parametrize(
    ("function", "name", "matrix", "cause", "remedy", "meant"),
    [
        (linalg.logm, "A", 100 * YEAR, "percentages", TIDY, YEAR),
        (linalg.logm, "A", YEAR.T, "transposed", TURN, YEAR),
        (linalg.logm, "A", ZERO_DEFAULT, "row of zeros", TIDY, YEAR),
        (linalg.logm, "A", RATES, "generator", "linalg.expm({})", YEAR),
        (linalg.expm, "Q", YEAR, "transition matrix", LOG, RATES),
        (linalg.expm, "Q", 100 * YEAR, "percentages", LOG, RATES),
        (linalg.expm, "Q", RATES.T / 365, "transposed", "np.transpose({})", RATES / 365),
        (linalg.expm, "Q", RATES.clip(lower=0), "diagonal", "linalg.regularize({}, 'diagonal')", RATES),
        (linalg.regularize, "B", RATES.T, "transposed", "np.transpose({})", RATES),
        (linalg.regularize, "B", RATES.clip(lower=0), "diagonal", "linalg.regularize({}, 'diagonal')", RATES),
        (partial(linalg.regularize, method="diagonal"), "B", YEAR, "transition matrix", LOG, RATES),
    ],
)
def test_what_may_be_meant_gets_a_warning_and_an_answer(function, name, matrix, cause, remedy, meant):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert function(matrix).shape == (3, 3)
    assert cause in str(caught[0].message)
    mended = follow(remedy.format(name), caught[0].message, **{name: matrix})
    assert_allclose(function(mended), function(meant), atol=1e-12)


@pytest.mark.parametrize("method", ["weighted", "projection"])
def test_chances_do_not_become_a_generator_of_zeros(method):
    table = np.array([[91, 8, 1], [5, 85, 10], [0, 0, 100.0]])
    with pytest.warns(mnp.ReliabilityWarning, match="percentages"):
        log = linalg.logm(table)
    for B, name in ((log, "table"), (table, "B"), (table / 100, "B")):
        with pytest.raises(mnp.DataError, match=r"percentages|transition matrix") as caught:
            linalg.regularize(B, method)
        mended = follow(LOG.format(name), caught.value, B=B, table=table)
        assert linalg.regularize(mended, method).iloc[0, 1] == pytest.approx(0.091, abs=5e-4)
    with pytest.raises(mnp.DataError, match="position 1 of B"):
        linalg.regularize([RATES, YEAR], method)


def test_rates_whose_rows_and_columns_differ():
    Q = pd.DataFrame([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]], ["A", "B", "New"], STATES)
    with pytest.raises(mnp.DataError, match="different labels") as caught:
        linalg.expm(Q)
    mended = follow("Q.align(Q.T, fill_value=0)[0]", caught.value, Q=Q)
    assert list(mended.index) == list(mended.columns) == ["A", "B", "D", "New"]
    assert mended.loc["New", "D"] == 9


@pytest.mark.parametrize("rows", [["A", "B", "Default"], ["A", "B", "lost"], ["prime", "weak", "gone"]])
def test_other_names_for_the_same_states_still_run(rows):
    P = YEAR.set_axis(rows)
    with pytest.warns(mnp.ReliabilityWarning, match="paired by position") as caught:
        assert_allclose(monthly(P), monthly(YEAR))
    assert_allclose(monthly(follow("P.set_axis(P.index, axis=1)", caught[0].message, P=P)), monthly(YEAR))


def test_sound_input_is_quiet():
    numbered = pd.DataFrame(YEAR.to_numpy(), [1, 2, 3], ["1", "2", "3"])
    for P in (YEAR.reset_index(drop=True), YEAR.add_prefix("to_"), numbered, YEAR.astype("Float64")):
        assert_allclose(monthly(P), monthly(YEAR))
    rounded = YEAR + 0.001 * np.eye(3)
    assert_allclose(linalg.regularize(linalg.logm(rounded)), RATES, atol=2e-3)
    general = np.array([[2.0, 1], [1, 3]])
    assert_allclose(linalg.logm(linalg.expm(general)), general)
    assert linalg.logm(np.empty((0, 3, 3))).shape == (0, 3, 3)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dia_array])
def test_sparse_input(kind):
    pairs = [(linalg.logm, YEAR), (monthly, YEAR), (generator, YEAR), (linalg.expm, RATES), (linalg.regularize, RATES)]
    for function, matrix in pairs:
        assert_allclose(function(kind(matrix.to_numpy())), function(matrix))
        assert_allclose(function([kind(matrix.to_numpy())] * 2), [function(matrix)] * 2)
    with pytest.raises(mnp.DataError, match="dense form"):
        linalg.logm(sparse.eye_array(100_000))
