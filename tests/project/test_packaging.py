import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile

import pytest

import keras_monokan
from tests.helpers import BACKEND, ROOT, run_python

OPTIONAL = ["sklearn", "keras_tuner", "tensorboard", "matplotlib", "sympy", "tf2onnx", "onnx"]


def test_one_backend_alone_is_enough_and_a_missing_package_names_its_extra():
    absent = {"jax", "tensorflow", "torch", *OPTIONAL} - {BACKEND}
    if BACKEND == "torch":
        absent.remove("sympy")  # PyTorch itself needs it
    script = f"""
import importlib.machinery as machinery
find = machinery.PathFinder.find_spec
machinery.PathFinder.find_spec = lambda name, *a: None if name in {absent} else find(name, *a)
import keras, numpy as np, keras_monokan as km
model = keras.Sequential([keras.Input((1,)), km.MonoKANDense(1)])
model.compile("adam", "mse")
model.fit(np.ones((4, 1)), np.ones(4), verbose=0)
print(km.certify(model, 1).holds)
for use in "MonoKANRegressor tuning explain.plot_edges(model) export.to_onnx(model,'m')".split():
    try:
        eval("km." + use)
    except ImportError as error:
        print(error)
"""
    printed = run_python("-c", script)
    assert printed.startswith("True")
    assert re.findall(r"monokan\[(\w+)\]", printed) == ["sklearn", "tuner", "explain", "onnx"]


def import_error(absent, backend, home):
    """What `import keras_monokan` raises when these packages are not installed."""
    script = f"""
import importlib.machinery as machinery
find = machinery.PathFinder.find_spec
machinery.PathFinder.find_spec = lambda name, *a: None if name in {absent} else find(name, *a)
try:
    import keras_monokan
except ModuleNotFoundError as error:
    print(error)
"""
    return run_python("-c", script, backend=backend, KERAS_HOME=str(home)).strip()


@pytest.mark.only_on("jax")
@pytest.mark.parametrize(
    ("absent", "backend", "message"),
    [
        (["tensorflow", "torch"], "", "is not set.*'tensorflow'.* set KERAS_BACKEND=jax in"),
        (["tensorflow", "torch"], "torch", r"is 'torch', .*KERAS_BACKEND=jax .*monokan\[torch\]"),
        (["jax", "tensorflow", "torch"], "", r"(?s)Nor is any.*\[jax\].*\[tensorflow\].*\[torch\]"),
    ],
)
def test_a_missing_backend_says_what_to_set_or_install(absent, backend, message, tmp_path):
    assert re.search(message, import_error(absent, backend, tmp_path))


@pytest.mark.only_on("jax")
def test_another_missing_module_is_not_blamed_on_the_backend(tmp_path):
    assert import_error(["absl"], "jax", tmp_path) == "No module named 'absl'"


@pytest.mark.only_on("jax")
def test_the_quickstart_runs_from_a_wheel_built_from_a_git_url(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "keras_monokan", source / "keras_monokan")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add all"]):
        subprocess.run([*git, *arguments], cwd=source, check=True, capture_output=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    url = f"git+{source.as_uri()}"
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, url], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "keras_monokan/py.typed" in archive.namelist()
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)
    shutil.copy(ROOT / "examples/quickstart.py", tmp_path)
    script = "import keras_monokan, quickstart; print(keras_monokan.__file__)"
    printed = run_python("-c", script, cwd=tmp_path, PYTHONPATH=str(site))
    assert str(site) in printed
    assert "\nCERTIFIED" in printed
    ours, linear = map(float, re.findall(r"(?:MonoKAN|linear model) +([\d.]+)", printed))
    assert ours < 0.8 * linear


@pytest.mark.only_on("jax")
def test_the_source_distribution_stands_without_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "__pycache__"))
    script = "import sys, setuptools.build_meta as backend; backend.build_sdist(sys.argv[1])"
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=source, check=True)
    name = f"keras_monokan-{keras_monokan.__version__}"
    with tarfile.open(tmp_path / f"{name}.tar.gz") as archive:
        files = {member.removeprefix(f"{name}/") for member in archive.getnames()}
        metadata = archive.extractfile(f"{name}/PKG-INFO").read().decode()
    links = set(re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text()))
    assert links | {"keras_monokan/explain/reporting/page.html"} <= files
    assert "tests" not in files
    assert "provably monotone**" in metadata
    assert not re.search(r"\]\((?!https://)", metadata)
    assert f"\nversion: {keras_monokan.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.only_on("jax")
def test_the_long_descriptions_code_runs(capsys):
    text = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["readme"]["text"]
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    assert capsys.readouterr().out.startswith("CERTIFIED")
