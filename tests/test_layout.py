"""The rules of docs/architecture.md, and the README's code."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymarkovnp as mnp

ROOT = Path(__file__).parents[1]
DOOR = "pymarkovnp._door"
LAYERS = ["data", "terms", "linalg", "chain", "estimate", "inference", "report", "results", "models", "datasets"]


def imported_by(path):
    """The modules that a file imports, even inside a function or only for its annotations."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                is_module = (ROOT / node.module.replace(".", "/") / f"{alias.name}.py").is_file()
                yield f"{node.module}.{alias.name}" if is_module else node.module


def import_graph(package):
    paths = (ROOT / package).rglob("*.py")
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): set(imported_by(path)) for path in paths}


def layer(module):
    """The position of a module's folder; the private modules at the top come before all."""
    folder = module.split(".")[1]
    return LAYERS.index(folder) if folder in LAYERS else -1


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in (ROOT / "pymarkovnp").glob("*/__init__.py")} == set(LAYERS)


def test_imports_go_one_way():
    for module, names in import_graph("pymarkovnp").items():
        for name in names:
            package = name.split(".")[0]
            assert package not in ("rpy2", "r_compat"), module
            assert package != "patsy" or module.startswith("pymarkovnp.terms."), module
            if name.startswith("pymarkovnp.") and module not in ("pymarkovnp.__init__", DOOR):
                assert layer(name) <= layer(module), f"{module} imports {name}"
                if name.startswith("pymarkovnp.models."):
                    assert name.split(".")[:3] == module.split(".")[:3], f"{module} imports {name}"


@pytest.mark.parametrize("package", ["pymarkovnp", "r_compat"])
def test_imports_make_no_circle(package):
    graph = import_graph(package)
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


def test_the_bridge_has_one_door():
    for module, names in import_graph("r_compat").items():
        assert {name for name in names if name.startswith("pymarkovnp.") and "._" in name} <= {DOOR}, module
    for path in (ROOT / "r_compat").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymarkovnp"):
                assert not any(alias.name.startswith("_") and alias.name != "__version__" for alias in node.names), path
            if isinstance(node, ast.Attribute) and re.fullmatch(r"_(?!_).*", node.attr):
                assert ast.unparse(node.value) == "self", f"{path.name} reads {ast.unparse(node)}"
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr":
                assert not re.match(r"f?'_", ast.unparse(node.args[1])), f"{path.name} calls {ast.unparse(node)}"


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
