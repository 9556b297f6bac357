"""Imports flow one way, and the public names are the ones in the reference."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import ordthresh

PACKAGE = Path(ordthresh.__file__).parent
ROWS = [
    {"_typing", "_boundary", "_messages", "_limits", "_progress", "_storable", "_whole_files"},
    {"numerics"},
    {"distributions", "links"},
    {"spec"},
    {"data"},
    {"kinship"},
    {"estimators"},
    {"inference", "reporting"},
    {"models"},
    {"power"},
    {"curves"},
    {"storage"},
    {"datasets"},
]
UNKNOWN_TO = {
    "distributions": {"pandas", "patsy"},
    "links": {"pandas", "patsy"},
    "numerics": {"pandas", "patsy"},
    "spec": {"pandas", "patsy"},
    "estimators": {"pandas", "patsy"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("place", sorted(set().union(*ROWS)))
def test_imports_flow_one_way(place):
    row = next(number for number, names in enumerate(ROWS) if place in names)
    allowed = set().union(*ROWS[: row + 1])
    paths = [*PACKAGE.glob(f"{place}.py"), *PACKAGE.glob(f"{place}/**/*.py")]
    assert paths
    for path in paths:
        for top, *rest in imported(path):
            assert top not in UNKNOWN_TO.get(place, ()), path
            assert top != "ordthresh" or rest[0] in allowed, (path, rest)
            assert top == "ordthresh" or not any(part.startswith("_") for part in rest), (
                path,
                rest,
            )


def modules():
    """Each module's dotted name, with its file."""
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), path


def test_no_imports_form_a_circle():
    """Imports inside functions, and those for annotations alone, count too."""
    files = dict(modules())
    graph = {name: set() for name in files}
    for name, path in files.items():
        for parts in imported(path):
            # The last part is a module in `from package import module`, and otherwise a name.
            module = ".".join(parts) if ".".join(parts) in files else ".".join(parts[:-1])
            graph[name] |= {module} & files.keys()
    assert "ordthresh.data.blocks" in graph["ordthresh.data.building.pipeline"]
    graphlib.TopologicalSorter(graph).prepare()  # it raises CycleError, which names the circle


def test_the_analysis_of_formulas_does_not_grow():
    """It is frozen: a case that it does not know stays unknown."""
    files = (PACKAGE / f"data/formulas/{name}.py" for name in ("reach", "operations", "syntax"))
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in files)
    assert sum(isinstance(node, ast.stmt) for tree in trees for node in ast.walk(tree)) <= 590


def test_extras_are_imported_late():
    code = "import sys, ordthresh; print({'matplotlib', 'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "module",
    [
        ordthresh,
        ordthresh.links,
        ordthresh.distributions,
        ordthresh.datasets,
        ordthresh.power,
        ordthresh.kinship,
    ],
)
def test_public_names_are_documented(module):
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
        assert f"`{name}" in reference or f"`ordthresh.{name}" in reference, name
