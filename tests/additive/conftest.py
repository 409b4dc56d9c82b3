from pathlib import Path

import pytest

from tests.additive.naive import ILLNESS, ageing, model, study


def pytest_collection_modifyitems(items):
    """In this folder, a warning that a test does not expect is a failure."""
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.filterwarnings("error::pymarkovnp.MarkovWarning"), append=False)


@pytest.fixture(scope="session")
def visits():
    return study(400, seed=1)


@pytest.fixture(scope="session")
def fit(visits):
    return model("state ~ s(x) + treated + C(site)", visits, allowed=ILLNESS, exact_entry=3).fit()


@pytest.fixture(scope="session")
def elders():
    return ageing(300, seed=2, step=2.0)


@pytest.fixture(scope="session")
def ageing_fit(elders):
    return model("state ~ age + treated", elders, allowed=ILLNESS, exact_entry=3, advancing="age").fit()
