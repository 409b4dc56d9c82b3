"""Requests too large to serve are refused at once, and large ones that can be served still are."""

import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymarkovnp as mnp
from pymarkovnp.terms._formula_syntax import factor_trees, keeps_intercept

NOTES = mnp.datasets.banknotes().head(600)
MODELS = {
    "panel": lambda right: mnp.PanelMarkov.from_formula(f"region ~ {right}", NOTES, "note", "week"),
    "stream": lambda right: mnp.OnlinePanelMarkov(f"region ~ {right}", "note", "week", [0, 1], {"wear": 1.5}),
    "record": lambda right: mnp.InhomogeneousMarkov.from_formula(f"region ~ {right}", NOTES),
    "density": lambda right: mnp.TransitionDensity.from_formula(f"week ~ {right}", NOTES),
    "distribution": lambda right: mnp.TransitionDistribution.from_formula(f"week ~ {right}", NOTES),
    "null": lambda right: mnp.CumulativeRegressogram.from_formula("week ~ wear", NOTES).fit().gof_test(null=right),
}
SHIFTS = [f"I(wear + {k})" for k in range(600)]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("right", "message"),
    [
        (" + ".join(SHIFTS), "too many summands"),
        ("I(" + " + ".join(["wear"] * 600) + ")", "too many summands"),
        (" * ".join(SHIFTS[:20]), "too many interactions"),
        ("(" + " + ".join(SHIFTS[:200]) + ")**9", "too many interactions"),
    ],
    ids=["sum", "inner sum", "product", "power"],
)
def test_huge_formulas(model, right, message):
    with pytest.raises(mnp.DataError, match=message):
        MODELS[model](right)


@pytest.mark.parametrize("right", [" + ".join(["wear"] * 400), " * ".join(["wear"] * 40)], ids=["sum", "product"])
@pytest.mark.filterwarnings("ignore:In a formula, a power")
def test_long_formulas_that_expand_to_little_are_accepted(right):
    assert MODELS["panel"](right).fit(bandwidth=0.3).predict([1.5]).columns[0] == "wear"


def test_eighteen_factors_may_be_crossed():
    assert len(factor_trees("y ~ z + " + " * ".join(SHIFTS[:18]))[1]) == 19


def _joined(inner):
    pairs = st.tuples(inner, st.sampled_from("+-*/:"), inner).map("({0[0]} {0[1]} {0[2]})".format)
    return pairs | inner.map("({})**2".format)


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["a", "b", "c", "d", "f( a+1 )", "f(a + 1)"]), _joined, max_leaves=10))
def test_the_factors_are_patsy_s_and_in_its_order(right):
    terms = patsy.ModelDesc.from_formula(f"y ~ {right} - 1").rhs_termlist
    expected = dict.fromkeys(factor.name() for term in terms for factor in term.factors)
    assert [list(side) for side in factor_trees(f"y ~ {right} - 1")] == [["y"], list(expected)]


@settings(max_examples=100)
@given(
    st.lists(st.sampled_from(["+ a", "- a", "+ 0", "- 0", "+ 1", "- 1", "+ -1", "- (a + 1)", "+ (0 + b)"]), max_size=4)
)
def test_the_intercept_is_patsy_s(parts):
    for first in ("a", "0", "-1", "-0"):
        text = " ".join(["y ~", first, *parts])
        assert keeps_intercept(text) == (patsy.INTERCEPT in patsy.ModelDesc.from_formula(text).rhs_termlist)


@pytest.mark.parametrize("values", [{name: range(1000) for name in "abcd"}, {"a": range(10**12)}])
def test_a_huge_grid(values):
    with pytest.raises(mnp.DataError, match="grid of 1,000,000,000,000 points"):
        mnp.grid(values)
