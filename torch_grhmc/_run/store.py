"""Keeps the draws of a run as they come: in memory, or in a file that is then mapped."""

import os
import secrets
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LARGE_DRAW = 2**20  # bytes


def set_aside(vector: Tensor, folder: str | os.PathLike[str] | None) -> Tensor:
    """A copy on the host. With a folder it is mapped from a file there, and takes no memory."""
    if folder is None:
        return vector.to("cpu", copy=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(vector.cpu().numpy().data)
        file.flush()
        return torch.from_numpy(np.memmap(file, f"f{vector.itemsize}", "r+", shape=len(vector)))


class Store:
    """The finished blocks. `saved` is what a checkpoint held of them."""

    def __init__(self, saved: dict[str, Any], folder: str | os.PathLike[str] | None) -> None:
        self._blocks = saved.get("blocks") or {"draws": [], "draw_densities": []}
        self.count = sum(block.shape[1] for block in self._blocks["draw_densities"])
        self._path: Path | None = None
        if saved.get("file") and folder is None:
            raise ValueError(
                f"The checkpoint's draws are in {saved['file']}. Name its folder in store=."
            )
        if folder is not None:
            # A name of its own, so that no run writes over the draws of another.
            name = saved.get("file") or f"{secrets.token_hex(6)}.draws"
            self._path = Path(folder) / Path(name).name
            if saved.get("file") and not self._path.exists():
                raise ValueError(f"{self._path}, which holds the checkpoint's draws, is missing.")
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            written = 0
            for block in self._blocks["draws"]:  # of a run that began in memory
                self._write(block, written)
                written += block.shape[1]
            self._blocks["draws"] = []

    def take_own_file(self) -> None:
        """For a copy of a sampler, whose later draws must not replace the first one's."""
        if self._path:
            own = self._path.with_name(f"{secrets.token_hex(6)}.draws")
            self._path = Path(shutil.copyfile(self._path, own))

    def _write(self, block: Tensor, first: int) -> None:
        """The file is (draws, chains, size), so that it grows at its end."""
        assert self._path is not None
        with self._path.open("r+b") as file:
            start = first * block.shape[0] * block.shape[2] * block.itemsize
            if file.seek(0, os.SEEK_END) < start:
                raise ValueError(f"{self._path} has lost draws that the checkpoint counts on.")
            file.seek(start)
            for draw in block.unbind(1):
                file.write(draw.cpu().contiguous().numpy().data)
            file.flush()
            os.fsync(file.fileno())

    def add(self, draws: Tensor, densities: Tensor) -> None:
        """Of the shapes (chains, rows, size) and (chains, rows, 1)."""
        if self._path:
            self._write(draws, self.count)
        else:
            self._blocks["draws"].append(draws.to("cpu", copy=True))
        self._blocks["draw_densities"].append(densities.to("cpu", copy=True))
        self.count += draws.shape[1]

    def state(self) -> dict[str, Any]:
        return {"blocks": self._blocks, "file": self._path.name if self._path else None}

    def first(self, count: int, filling: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """That many draws and their log densities, the last from an unfinished block."""
        rest = slice(max(count - self.count, 0))
        densities = torch.cat([*self._blocks["draw_densities"], levels[:, rest].cpu()], 1)
        if self._path:
            self._write(filling[:, rest], self.count)
            kind, shape = f"f{filling.itemsize}", (count, len(filling), filling.shape[2])
            draws = torch.from_numpy(np.memmap(self._path, kind, "r+", shape=shape)).transpose(0, 1)
        else:
            draws = self._joined(filling[:, rest])
        return draws[:, :count], densities[:, :count, 0]

    def few(self, draws: Tensor, places: Tensor) -> Tensor:
        """`draws[0, :, places]`, for one chain's from `first`. A file is mapped a draw at a time,
        since a page that has been read counts as the process's memory."""
        if not self._path or draws[0, 0].nbytes < _LARGE_DRAW:
            return draws[0][:, places]
        kind, size, found = f"f{draws.itemsize}", draws.shape[2], []
        for at in range(draws.shape[1]):
            draw = np.memmap(self._path, kind, "r", at * size * draws.itemsize, size)
            found.append(torch.from_numpy(np.array(draw[places.numpy()])))
        return torch.stack(found)

    def _joined(self, rest: Tensor) -> Tensor:
        """Each block is freed once it is copied, so the draws are never held twice."""
        blocks, first = self._blocks["draws"], 0
        if len(blocks) == 1 and not rest.shape[1]:
            return blocks[0]  # type: ignore[no-any-return]
        joined = rest.new_empty(len(rest), self.count + rest.shape[1], rest.shape[2], device="cpu")
        while blocks:
            rows = blocks[0].shape[1]
            joined[:, first : first + rows] = blocks.pop(0)
            first += rows
        joined[:, first:] = rest
        blocks.append(joined[:, :first])
        return joined
