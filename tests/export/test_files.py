"""Every writer treats the user's path alike. Nothing here reaches beyond a temporary folder."""

import errno
import io
import json
import os
import stat
import zipfile
from pathlib import Path

import numpy as np
import pytest

from keras_monokan import MonoKANRegressor
from keras_monokan._utils.files import replacing
from keras_monokan.explain import report
from keras_monokan.export import publish, to_onnx, to_saved_model
from tests.helpers import loans

pytestmark = pytest.mark.only_on("jax")
X, Y = loans(20)


def to_report(model, path):
    return report(model, X, Y, path)


FILE_WRITERS = [MonoKANRegressor.save, to_report, to_onnx]
WRITERS = [*FILE_WRITERS, to_saved_model]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


@pytest.fixture
def no_work(regressor, monkeypatch):
    """The regressor, which fails the test if a writer starts on it."""
    for name in ("table_model", "get_params"):
        monkeypatch.setattr(type(regressor), name, lambda *_: pytest.fail("The work began."))
    return regressor


@pytest.mark.parametrize("use", [*WRITERS, lambda _, path: MonoKANRegressor.load(path)])
def test_a_remote_address_is_refused_by_name_before_any_work(use, no_work):
    for scheme in ("gs", "s3", "hdfs", "https", "S3A", "git+ssh"):
        address = f"{scheme}://bucket.invalid/m"
        for path in (address, Path(address), f"simplecache::{address}"):
            with pytest.raises(ValueError, match=r"local path.*bucket\.invalid") as caught:
                use(no_work, path)
            assert f"not a {scheme}:// address" in str(caught.value)
    assert not os.listdir()


@pytest.mark.parametrize("write", WRITERS)
def test_the_home_folder_is_expanded(write, regressor, tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "make_plan", lambda *_: (None, None))
    monkeypatch.setattr(publish, "_add_certificate", lambda *_: None)
    monkeypatch.setattr(
        publish, "write_export", lambda *_: None
    )  # an export's content takes seconds
    written = write(regressor, "~/new/m")
    assert written.exists()
    assert written.is_relative_to(tmp_path / "home/new/m")
    assert os.listdir() == ["home"]
    if write is MonoKANRegressor.save:
        assert MonoKANRegressor.load("~/new/m").get_params() == regressor.get_params()


@pytest.mark.parametrize("write", FILE_WRITERS)
def test_protected_files_pipes_and_folders_are_left_alone(write, no_work):
    Path("kept").write_text("old")
    Path("kept").chmod(0o444)
    Path("link").symlink_to("kept")
    Path("folder").mkdir()
    os.mkfifo("pipe")
    before = {name: os.lstat(name) for name in os.listdir()}
    for name, words in {
        "kept": "write-protected",
        "link": "write-protected",
        "pipe": "pipe",
        "folder": "is a folder",
        "kept/inside/m": "Not a directory",
    }.items():
        with pytest.raises(OSError, match=f"`path`.*{words}") as caught:
            write(no_work, name)
        assert caught.value.filename == name
    assert {name: os.lstat(name)[:7] for name in os.listdir()} == {
        name: status[:7] for name, status in before.items()
    }


def test_a_pipe_is_not_read():
    os.mkfifo("pipe")
    with pytest.raises(OSError, match="pipe"):
        MonoKANRegressor.load("pipe")
    with pytest.raises(ValueError, match="unknown user"):
        MonoKANRegressor.load("~no-such-user/m")
    with pytest.raises(FileNotFoundError, match="'~/absent'"):
        MonoKANRegressor.load("~/absent")


def test_a_replaced_file_keeps_its_mode_owner_and_links():
    file = Path("a:b")  # a colon alone makes no address
    file.write_text("old")
    Path("link").symlink_to(file)
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(file, *owner)
    file.chmod(0o640)
    with replacing("link") as draft:
        assert not draft.stat().st_mode & 0o077
        draft.write_text("new")
    status = file.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (*owner, 0o640)
    assert file.read_text() == "new"
    assert Path("link").is_symlink()


def test_a_new_file_has_the_usual_mode():
    Path("usual").touch()
    with replacing("new"):
        pass
    assert os.stat("new").st_mode == os.stat("usual").st_mode


@pytest.mark.parametrize("export", [to_onnx, to_saved_model])
def test_a_full_disk_is_reported_under_the_users_path(export, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device", str(arguments[-1]))

    monkeypatch.setattr(publish, "make_plan", lambda *_: (None, None))
    monkeypatch.setattr(publish, "write_export", full)
    with pytest.raises(OSError, match=r"No space left on device: 'out'$"):
        export(None, "out")
    assert not list(Path().rglob(".draft*"))


def test_every_damaged_estimator_file_gets_the_clear_error(regressor):
    whole = regressor.save("whole").read_bytes()
    with zipfile.ZipFile("whole") as archive:
        state, model = json.loads(archive.read("estimator.json")), archive.read("model.keras")

    def zipped(content=state, model=model):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr("estimator.json", json.dumps(content))
            archive.writestr("model.keras", model)
        return buffer.getvalue()

    starts = range(0, len(whole), 97)
    damaged = [whole[:start] for start in starts]
    damaged += [whole[:start] + b"\xff" * 200 + whole[start + 200 :] for start in starts[:-2]]
    damaged += [zipped(content) for content in ([], {}, state | {"state": {"dict": []}})]
    damaged += [zipped(state | {"format_version": None}), zipped(model=model[:-99])]
    for content in damaged:
        Path("bad").write_bytes(content)
        with pytest.raises(ValueError, match=r"^'bad' is not a whole estimator file"):
            MonoKANRegressor.load("bad")
    copy = MonoKANRegressor.load(io.BytesIO(zipped()))
    np.testing.assert_array_equal(copy.predict(X), regressor.predict(X))
