"""Checks the paths that users give, and writes files atomically."""

import errno
import hashlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import keras
import numpy as np

from keras_monokan.types import FilePath

# `pathlib` turns "gs://a" into "gs:/a". A scheme has two letters or more, and a drive has one.
_ADDRESS = re.compile(r"(?:\w+::)*([a-z][a-z0-9+.-]+):[/\\]", re.IGNORECASE)


def local_path(path: FilePath, argument: str = "path") -> Path:
    """`path` with `~` expanded. An address such as `gs://bucket/model` is refused."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{argument}` must be a str or a Path. Received: {type(path).__name__}.")
    # `str` comes first, because `os.fspath` makes some cloud path objects download their file.
    if address := _ADDRESS.match(str(path)) or _ADDRESS.match(os.fspath(path)):
        raise ValueError(
            f"`{argument}` must be a local path, not a {address[1]}:// address. Received: "
            f"{str(path)!r}. keras-monokan uploads and downloads nothing, so use a local path and "
            "make the copy with your storage's own tool."
        )
    expanded = os.path.expanduser(path)
    if expanded.startswith("~") and re.search(r"[/\\]", expanded):
        raise ValueError(
            f"`{argument}` starts with the home of an unknown user. Received: {str(path)!r}. "
            "Write the folder out in full."
        )
    return Path(expanded)


def readable_file(path: FilePath) -> Path:
    """The `local_path` of a regular file that exists."""
    file = local_path(path)
    with errors_naming(path, "Cannot read `path`"):
        _require_regular(file.stat())
    return file


def writable_file(path: FilePath) -> Path:
    """The `local_path` of a file that may be created or replaced. The check changes nothing."""
    file = local_path(path)
    with errors_naming(path, "Cannot write `path`"):
        if (status := _status(file)) is not None:
            _require_regular(status)
            # A rename ignores the file's own permissions, and so does `os.access` for root.
            if not (status.st_mode & 0o222 and os.access(file, os.W_OK)):
                raise PermissionError(errno.EACCES, "The file is write-protected")
        _require_writable_folder(file.resolve().parent)
    return file


def writable_folder(path: FilePath, argument: str) -> Path:
    """The `local_path` of a folder that may be created or added to. The check changes nothing."""
    folder = local_path(path, argument)
    with errors_naming(path, f"Cannot write under `{argument}`"):
        _require_writable_folder(folder.absolute())
    return folder


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary file beside `path`, which replaces `path` if the block succeeds.

    The new file keeps the old one's mode, and its owner and group where the system allows.
    A symbolic link stays, and its target is replaced.
    """
    target = writable_file(path).resolve()
    draft = draft_in(target.parent)
    with errors_naming(path, "Cannot write `path`"):
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(0o600 if target.exists() else 0o666)  # the old file may be private
        try:
            yield draft
            flush(draft)
            if (status := _status(target)) is not None:
                _copy_ownership(status, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def draft_in(folder: Path) -> Path:
    """An unused, hidden name for a file or folder that is still being written."""
    return folder / f".draft-{uuid.uuid4().hex}"


@contextmanager
def errors_naming(path: FilePath, action: str) -> Iterator[None]:
    """Make an `OSError` name `path` as the user gave it, instead of a draft or a parent."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, f"{action}. {error.strerror}", os.fspath(path)) from error


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _require_regular(status: os.stat_result) -> None:
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, "It is a folder, so give a file name")
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "It is a pipe, a socket or a device, so give a regular file")


def _require_writable_folder(folder: Path) -> None:
    """Raise unless the folder, or its nearest existing parent, is a writable folder."""
    existing = next(path for path in (folder, *folder.parents) if _status(path) is not None)
    if not existing.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "It is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, f"The folder {str(existing)!r} is not writable")


def _copy_ownership(status: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        # Only root may give a file away, but any member of a group may keep the group.
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(PermissionError):  # some mounted file systems have no modes
        draft.chmod(stat.S_IMODE(status.st_mode))


def flush(path: Path) -> None:
    """Flush a file to disk, so that a power cut after a rename cannot leave it empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def weights_sha256(model: keras.Model) -> str:
    """A hash of the model's weights, which ties a certificate or a report to the model."""
    digest = hashlib.sha256()
    for weight in model.get_weights():
        digest.update(np.ascontiguousarray(weight).tobytes())
    return digest.hexdigest()
