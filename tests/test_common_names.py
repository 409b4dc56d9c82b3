"""One idea has one name in every model, and the models' other names for it still work."""

import numpy as np
import pytest

import pymarkovnp as mnp

SERIES = mnp.datasets.simulate_mckeague_zhang(1500, "linear", seed=0)["x"].to_numpy()
RECORD = mnp.datasets.simulate_hall_bura(1000, seed=0)


def inhomogeneous():
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", RECORD).fit()


def comparison(**options):
    one, other = (mnp.CumulativeRegressogram(half).fit() for half in np.split(SERIES[:1500], 2))
    return one.compare(other, **options).test


TESTS = {
    "periods": lambda **options: inhomogeneous().gof_test(**options),
    "cells": lambda **options: mnp.CumulativeRegressogram(SERIES).fit().gof_test(**options),
    "cells ": comparison,
    "bins": lambda **options: mnp.TransitionDistribution(SERIES).fit().gof_test(**options),
}


@pytest.mark.parametrize("name", TESTS)
def test_every_test_takes_groups(name):
    test, other = TESTS[name], name.strip()
    assert test(groups=3).statistic == test(**{other: 3}).statistic != test().statistic
    with pytest.raises(mnp.DataError, match=f"groups= and {other}= are two names"):
        test(groups=3, **{other: 2})
    for spelling in ("groups", other):
        with pytest.raises(mnp.DataError, match=f"{spelling}=0 must be a whole number"):
            test(**{spelling: 0})


def test_the_test_of_change_over_time_is_homogeneity_test():
    results = inhomogeneous()
    test = results.homogeneity_test(groups=4)
    assert test.statistic == results.gof_test(4).statistic
    assert str(test) == f"{test.name}: p = {test.pvalue:.3g}. Null hypothesis: {test.null}"
