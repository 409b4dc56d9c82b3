import pytest

import pymarkovnp as mnp
from tests.panel.naive import model


@pytest.fixture(scope="session")
def visits():
    return mnp.datasets.simulate_panel(1200, 3, seed=1)


@pytest.fixture(scope="session")
def smooth(visits):
    return model("state ~ z_c + C(z_d)", visits).fit()
