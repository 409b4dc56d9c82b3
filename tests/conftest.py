"""Shared set-up: seeded property tests, a windowless plotting backend, and the live R tests' marker."""

import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests' matrices are small, and threads only slow them."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def pytest_runtest_setup(item):
    if item.get_closest_marker("r"):
        import r_compat

        if not r_compat.available():
            if os.environ.get("PYMARKOVNP_REQUIRE_R"):
                pytest.fail("The live R tests are required here, but R or rpy2 does not load.")
            pytest.skip("live comparison with R: R or rpy2 is not installed (the frozen R outputs are still checked)")
