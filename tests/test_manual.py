"""The example that opens each model's page runs, draws its picture, and gives no warning."""

import matplotlib.pyplot as plt
import pytest

from docs.pictures import examples


@pytest.mark.filterwarnings("error::pymarkovnp.MarkovWarning")
@pytest.mark.parametrize(
    ("picture", "code"),
    [
        pytest.param(picture, code, id=picture.stem, marks=[pytest.mark.r] * ("r_compat" in code))
        for picture, code in examples()
    ],
)
def test_an_opening_example(picture, code):
    exec(code, {})
    assert picture.is_file()
    assert any(ax.has_data() for ax in plt.gcf().axes)
