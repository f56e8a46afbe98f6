"""Programs and pickles of a release name these modules, names and arguments, so all must stay."""

import importlib
import inspect
from functools import reduce
from pathlib import Path

import pytest

import keras_monokan
from keras_monokan import explain, export, tuning

pytestmark = pytest.mark.only_on("tensorflow")  # which the export's writers import

PACKAGES = {"": keras_monokan, "explain": explain, "export": export, "tuning": tuning}


def released(section):
    """The lines of one section of released_api.txt, without comments."""
    text = Path(__file__).with_name("released_api.txt").read_text()
    lines = text.split(f"[{section}]\n")[1].split("\n[")[0].splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def signature_of(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None"))


def breaking_changes(old, new):
    """The arguments for which a call that suited `old` fails or differs under `new`."""
    positions = [name for name in new.parameters if name != "self"]
    broken = []
    for position, (name, before) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if now is None or before.default not in (before.empty, now.default):
            broken.append(name)
        elif before.kind is before.POSITIONAL_OR_KEYWORD:
            if now.kind is not before.kind or positions.index(name) != position:
                broken.append(name)
        elif now.kind not in (before.kind, now.POSITIONAL_OR_KEYWORD):
            broken.append(name)
    for name in positions:
        now = new.parameters[name]
        variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old.parameters and now.default is now.empty and not variadic:
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        ("self, a, b=1, *, c=2, **rest", []),
        ("a=0, b=1, c=2, *, d=3, **rest", []),
        ("a, b=1, **rest", ["c"]),
        ("a, b=5, *, c=2, **rest", ["b"]),
        ("a, b, *, c=2, **rest", ["b"]),
        ("a, d=0, b=1, *, c=2, **rest", ["b"]),
        ("a, *, b=1, c=2, **rest", ["b"]),
        ("a, b=1, *, c=2, d, **rest", ["d"]),
        ("a, b=1, *, c=2", ["rest"]),
    ],
)
def test_each_kind_of_breaking_change_is_detected(today, broken):
    assert breaking_changes(signature_of("a, b=1, *, c=2, **rest"), signature_of(today)) == broken


@pytest.mark.parametrize("line", released("modules"), ids=lambda line: line.split()[0])
def test_a_released_module_imports_with_its_public_and_saved_names(line):
    path, *names = line.split()
    module = importlib.import_module(f"keras_monokan.{path}")
    assert module.__file__.endswith(".py")  # a leftover folder would import too
    assert [name for name in names if not hasattr(module, name)] == []
    for package in PACKAGES.values():
        for name in set(names) & set(package.__all__):
            assert getattr(module, name) is getattr(package, name)


@pytest.mark.parametrize("line", released("names"), ids=lambda line: line.partition("(")[0])
def test_a_released_name_takes_the_arguments_that_it_took(line):
    path, is_callable, arguments = line.partition("(")
    prefix = path.split(".")[0] if path[0].islower() and "." in path else ""
    names = path.removeprefix(f"{prefix}.").split(".")
    assert names[0] in PACKAGES[prefix].__all__
    if names[0] == "MonoKANDense" and not is_callable:  # `build` sets some attributes
        layer = keras_monokan.MonoKANDense(1)
        layer.build((None, 1))
        assert hasattr(layer, names[1])
        return
    member = reduce(getattr, names, PACKAGES[prefix])
    if is_callable:
        old = signature_of(arguments.removesuffix(")"))
        assert breaking_changes(old, inspect.signature(member)) == []
