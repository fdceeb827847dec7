"""Writes a file whole or not at all."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], mode: int | None = None) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is complete and on disk.

    Unless `mode` is given, it has the mode and the group of the file that it replaces, from before
    anything is written to it.
    """
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        old = path.stat() if mode is None and path.exists() else None
        first_mode = 0o600 if old else mode or 0o666
        with open(partial, "xb", opener=lambda name, how: os.open(name, how, first_mode)) as file:
            if old:
                with contextlib.suppress(OSError, AttributeError):  # not every system has these
                    os.chown(partial, -1, old.st_gid)
                with contextlib.suppress(OSError):
                    partial.chmod(stat.S_IMODE(old.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
