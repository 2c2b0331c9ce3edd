"""Replaces a file atomically, and clears what killed writers have left beside it."""

import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

__all__ = ["replacing"]

_SUFFIX = ".cvvb-tmp"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yields a hidden file beside ``path``, and renames it to ``path`` if the block succeeds.

    The writer locks that file, and the system releases the lock when the writer dies. So a
    temporary file that can be locked is abandoned.
    """
    _clear_abandoned(path)
    temporary, file = _create_locked(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _create_locked(path: Path) -> tuple[Path, BinaryIO]:
    while True:
        temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{_SUFFIX}")
        file = temporary.open("xb")
        if sys.platform != "win32":
            with suppress(OSError):  # on a file system without locks nothing gets cleared
                fcntl.flock(file, fcntl.LOCK_EX)
        if temporary.exists():  # another writer may have cleared it before it was locked
            return temporary, file
        file.close()


def _clear_abandoned(path: Path) -> None:
    pattern = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f]{{8}}{re.escape(_SUFFIX)}")
    with suppress(OSError), os.scandir(path.parent) as entries:
        for entry in entries:
            if pattern.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with suppress(OSError):
                    _remove_unless_in_use(entry.path)


def _remove_unless_in_use(path: str) -> None:
    if sys.platform == "win32":  # which cannot remove an open file
        os.unlink(path)
    else:
        with open(path, "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.unlink(path)
