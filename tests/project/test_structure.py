"""The package's parts use each other's doors, and say what their arguments take."""

import ast
import inspect
import re
from collections import Counter

import pytest

import keras_monokan
from keras_monokan import explain, export, tuning
from tests.helpers import ROOT

pytestmark = pytest.mark.only_on("jax")
TREES = {path: ast.parse(path.read_text()) for path in ROOT.glob("keras_monokan/**/*.py")}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name != "_utils"


def own_names(tree):
    """What a module defines itself, in its classes or on `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            yield node.attr


def reaches(tree):
    own = {*own_names(tree), "_replace", "_asdict", "_fields"}  # a named tuple's are public
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "super()":
            names = [node.attr]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            names = [arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant)]
        elif isinstance(node, ast.keyword):
            names = [node.arg or ""]
        else:
            continue
        yield from (name for name in names if is_private(name) and name not in own)


def test_no_module_uses_a_private_member_of_another():
    assert list(reaches(ast.parse("a._b; getattr(a, '_c'); from d import _e"))) != []
    found = {path.name: sorted(reaches(tree)) for path, tree in TREES.items()}
    assert {name: used for name, used in found.items() if used} == {}


def test_no_class_name_is_defined_twice():
    classes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_at_most_a_tenth_of_the_parameters_are_bare_any():
    annotations = [
        ast.unparse(node.annotation)
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.arg) and node.annotation
    ]
    print(f"{annotations.count('Any')} of {len(annotations)} parameters are bare Any")
    assert annotations.count("Any") <= len(annotations) / 10


def public_callables():
    methods = [
        "fit",
        "predict",
        "predict_proba",
        "decision_function",
        "certify",
        "save",
        "load",
        "adapt",
    ]
    for package in (keras_monokan, explain, export, tuning):
        for name in package.__all__:
            found = getattr(package, name)
            if found is not keras_monokan.MonoKANWarning:
                yield found
            if name.startswith("MonoKAN") and package is keras_monokan:
                yield from (getattr(found, m) for m in methods if hasattr(found, m))


@pytest.mark.parametrize("found", list(public_callables()), ids=lambda f: f.__qualname__)
def test_a_public_docstring_has_all_its_arguments(found):
    documented = set(re.findall(r"^ +\**(\w+):", inspect.getdoc(found), re.MULTILINE))
    names = {name for name in inspect.signature(found).parameters if not is_private(name)}
    assert names - {"self"} <= documented
