"""Imports go one way, in the order that docs/architecture.md states."""

import ast
import graphlib
import re

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.only_on("jax")
PACKAGE = ROOT / "keras_monokan"
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports_of(source):
    """The package's modules that it imports, also inside a function or for types alone."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = getattr(node, "module", None)
            for alias in node.names:
                paths = [f"{start}.{alias.name}", start] if start else [alias.name]
                ours = [path.partition("keras_monokan.")[2] for path in paths]
                yield from [module for module in ours if module in FILES][:1]


IMPORTS = {name: set(imports_of(path.read_text())) for name, path in FILES.items()}


def documented_stages():
    """For each path in the first column of the page's table of modules, its row."""
    page = (ROOT / "docs/architecture.md").read_text().split("## Modules")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    return {
        path.removesuffix(".py").strip("/").replace("/", "."): row
        for row, cell in enumerate(cells)
        for path in re.findall("`(.*?)`", cell)
    }


def test_each_form_of_import_is_seen():
    source = """
import keras_monokan.layers
from keras_monokan import types
def f():
    from keras_monokan.spline.grid import Grid
"""
    assert set(imports_of(source)) == {"layers", "types", "spline.grid"}


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_no_module_imports_from_a_later_stage():
    stages = documented_stages()

    def stage(module):
        return stages[max((s for s in stages if f"{module}.".startswith(f"{s}.")), key=len)]

    pairs = [(user, used) for user, modules in IMPORTS.items() for used in modules]
    assert [(user, used) for user, used in pairs if stage(used) > stage(user)] == []
