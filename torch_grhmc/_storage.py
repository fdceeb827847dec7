"""The one file format, for posteriors and checkpoints alike.

A file is `torch.save` of a dict of tensors and plain values, with the keys `format`, `version`,
`kind` and `content`. It is read with `weights_only=True`, so loading runs no code from it.
"""

import errno
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from ._files import replacing
from ._migrations import migrated

_FORMAT = "torch-grhmc"
_VERSION = 5
_MAPPED_BYTES = 2**30  # a larger file is mapped, so that it need not fit in memory
File = str | os.PathLike[str]


def wrap(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": _FORMAT, "version": _VERSION, "kind": kind, "content": content}


def unwrap(kind: str, stored: Any, source: str) -> dict[str, Any]:
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise ValueError(f"{source} is not a {kind} of torch-grhmc.")
    if stored["version"] > _VERSION:
        raise ValueError(
            f"{source} has format version {stored['version']}, newer than this release reads "
            f"({_VERSION}). Upgrade torch-grhmc."
        )
    if stored["kind"] != kind:
        raise ValueError(f"{source} holds a {stored['kind']}, not a {kind}.")
    content: dict[str, Any] = stored["content"]
    return migrated(kind, content, stored["version"])


def write(path: File, kind: str, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        try:
            torch.save(wrap(kind, content), file)
        except RuntimeError as error:
            # torch reports a full disk as an obscure error of its zip writer.
            raise OSError(
                errno.ENOSPC, f"{os.strerror(errno.ENOSPC)}, or it cannot be written"
            ) from error


def read(path: File, kind: str) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # torch.load skips the checksums
                raise zipfile.BadZipFile
            large = file.seek(0, os.SEEK_END) > _MAPPED_BYTES
            stored = torch.load(path, map_location="cpu", weights_only=True, mmap=large)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated or damaged, or is not a {kind} of torch-grhmc. It was left "
                "as it is; restore a copy, or use another path."
            ) from error
    return unwrap(kind, stored, str(path))
