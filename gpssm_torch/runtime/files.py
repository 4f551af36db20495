"""Writing files whole or not at all, and never over what is being read."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Place = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, and a limit on a file's size
_OPEN_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/")  # these can look like regular files, when output is redirected
_KEPT_CHARACTERS = 100  # of a name, in that of its partial file: a name near the system's limit has no room for more


def refuse_overwriting(output: Place, reads: Iterable[Place], option: str) -> None:
    """Raise if `output` is one of the files that are read, under any name."""
    if not Path(output).is_file():
        return
    for source in map(Path, reads):
        if source.is_file() and source.samefile(output):
            raise ValueError(f"{option} would overwrite an input, {output}. Choose another name.")


@contextmanager
def atomic_write(path: Place) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete and on disk.

    A link is followed. A pipe or a device is written into.
    """
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Give a file name.")
    is_stream = _is_stream(target)
    try:
        with target.open("ab") if is_stream else _replacing(target.resolve()) as file:
            yield file
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        if is_stream:
            outcome = ""
        elif target.is_file():
            outcome = "The file that was there is still whole."
        else:
            outcome = "No part of it is left behind."
        cause = os.strerror(error.errno).lower()
        raise OSError(error.errno, f"Cannot write {path}: {cause}. {outcome}") from error


def _is_stream(path: Path) -> bool:
    """Whether it is a pipe, a device or an open descriptor, which a renamed file must not replace."""
    if path.absolute().as_posix().startswith(_OPEN_DESCRIPTORS):
        return True
    return path.exists() and not path.is_file()


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    """Write beside the target and then rename, which is atomic within one file system."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:_KEPT_CHARACTERS]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                _copy_permissions(target, partial)  # before any data, so that a private file is never readable
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(source: Path, destination: Path) -> None:
    """The owner and the mode, as far as the system allows."""
    with suppress(OSError, AttributeError):  # Windows has no chown
        status = source.stat()
        os.chown(destination, status.st_uid, status.st_gid)
    with suppress(OSError):
        shutil.copymode(source, destination)
