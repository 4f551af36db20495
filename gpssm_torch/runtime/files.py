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


def refuse_overwriting(output: Place, reads: Iterable[Place], option: str) -> None:
    """Raise if `output` is one of the files that are read, under any name."""
    if Path(output).is_file() and any(Path(path).is_file() and Path(path).samefile(output) for path in reads):
        raise ValueError(f"{option} would overwrite an input, {output}. Choose another name.")


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():  # first, so that a private file is never readable
                with suppress(OSError, AttributeError):
                    os.chown(partial, target.stat().st_uid, target.stat().st_gid)
                with suppress(OSError):
                    shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: Place) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete and on disk.

    A link is followed. A pipe or a device is written into.
    """
    given = Path(path)
    if given.is_dir():
        raise ValueError(f"{path} is a folder. Give a file name.")
    stream = given.absolute().as_posix().startswith(("/dev/std", "/dev/fd/", "/proc/")) or (
        given.exists() and not given.is_file()
    )
    try:
        with given.open("ab") if stream else _replacing(given.resolve()) as file:
            yield file
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        kept = "The file that was there is still whole." if given.is_file() else "No part of it is left behind."
        raise OSError(
            error.errno, f"Cannot write {path}: {os.strerror(error.errno).lower()}. {kept * (not stream)}"
        ) from error
