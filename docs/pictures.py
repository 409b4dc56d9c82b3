"""Redraw the picture that follows each page's first example, from that example: ``make pictures``. It needs R."""

import re
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

_EXAMPLE = re.compile(r"```python\n(?P<code>[^`]*)```\n\n!\[.*\]\((?P<picture>.*)\)")
_DOTS_PER_INCH = 90


def examples() -> Iterator[tuple[Path, str]]:
    """Each picture, with the code that draws it."""
    for page in sorted(Path(__file__).parent.rglob("*.md")):
        for match in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
            yield page.parent / match["picture"], match["code"]


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for picture, code in examples():
        exec(code, {})
        plt.gcf().savefig(picture, dpi=_DOTS_PER_INCH)
        plt.close("all")
