"""A first process after installing, which compiles, against a later one."""

import tempfile
from functools import partial

from benchmarks._harness import Row, in_new_process, seconds, show

_VISITS = 'import pymarkovnp as mnp; data = mnp.datasets.banknotes(), "note", "week"; '
PROGRAMS = {
    "PanelMarkov: the README's fit": 'mnp.PanelMarkov.from_formula("region ~ wear + C(series)", *data)',
    "AdditiveMarkov: the README's fit": 'mnp.AdditiveMarkov.from_formula("region ~ s(wear) + C(series)", *data)',
    "AdditiveMarkov: rates that change with time": (
        'mnp.AdditiveMarkov.from_formula("region ~ piecewise(week, [20])", *data, advancing="week")'
    ),
}


def _row(name: str, model: str) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        process = partial(in_new_process, f"{_VISITS}str({model}.fit().summary())", NUMBA_CACHE_DIR=cache)
        first = seconds(process, 1, warm=False)
        later = seconds(process, 2, warm=False)
    return Row(f"{name}, with its summary, in a first process", first, None, "a later process", later, target="0.33×")


def run() -> list[Row]:
    """Time whole processes, with the import."""
    return [_row(name, model) for name, model in PROGRAMS.items()]


if __name__ == "__main__":
    show(run())
