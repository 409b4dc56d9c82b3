"""The rules of docs/architecture.md, and the README's code."""

import ast
import re
from pathlib import Path

import pytest

import pymarkovnp as mnp

ROOT = Path(__file__).parents[1]


def imports():
    for path in (ROOT / "pymarkovnp").rglob("*.py"):
        parts = path.relative_to(ROOT / "pymarkovnp").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield parts, node.module.split(".")


def test_imports_go_one_way():
    for parts, name in imports():
        assert name[0] not in ("rpy2", "r_compat"), parts
        assert name[0] != "patsy" or parts[0] == "data", parts
        if name[:2] == ["pymarkovnp", "models"] and parts != ("__init__.py",):
            assert list(parts[:2]) == name[1:3], parts


def test_every_module_is_private():
    for package in ("pymarkovnp", "r_compat"):
        assert [path for path in (ROOT / package).rglob("*.py") if not path.name.startswith("_")] == []


def test_the_reference_lists_every_public_name():
    import r_compat

    reference = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8").replace("()", "").split()
    for module in (mnp, mnp.linalg, mnp.datasets, r_compat):
        for name in set(module.__all__) - {"datasets", "linalg"}:
            assert getattr(module, name).__doc__
            assert name in reference


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
def test_the_readme_prints_what_it_shows(capsys, tmp_path, monkeypatch):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)), {})
    shown = " ".join(re.findall(r"```text\n(.*?)```", readme, re.DOTALL))
    assert capsys.readouterr().out.split() == shown.split()
