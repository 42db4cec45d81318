"""A Zarr store that is filled a tile at a time, and can be resumed after any interruption.

A tile is one chunk of each array. Its byte in a progress file is set only after all of those are written, so
whatever a crash leaves half done is simply done again. The file is sized in advance, so a full disk cannot tear it.
"""

import json
import math
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxrel.study.grid import Region, Shape, tile_counts
from jaxrel.study.outputs import FORMAT_VERSION, Layout, fill_value

MOST_POINTS = 10**11
_PROGRESS = ".progress"


def require_zarr(path: Path) -> Any:
    try:
        import zarr
    except ImportError:
        raise ValueError(
            f"{path}: writing .zarr needs the zarr package, which jaxrel's cluster extra installs"
        ) from None
    return zarr


@contextmanager
def _quietly() -> Iterator[None]:
    # Without consolidated metadata xarray warns whoever opens the store; with it, Zarr warns whoever writes it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata|Object at .* is not recognized")
        yield


def write_whole(results: xr.Dataset, path: Path) -> None:
    # Zarr's format 3 has a standard for strings of any length, but none for NumPy's fixed width.
    text = {name: x.astype(object) for name, x in results.variables.items() if x.dtype.kind == "U"}
    with _quietly():
        results.assign(text).to_zarr(path, mode="w-")


def existing_plan(path: Path, fingerprint: str) -> dict[str, Any] | None:
    """The attributes of this study's store, or None if there is no store. Anything else there is refused."""
    if not path.exists():
        return None
    try:
        attributes = json.loads((path / "zarr.json").read_text(encoding="utf-8"))["attributes"]
    except (OSError, ValueError, KeyError):
        raise ValueError(
            f"{path}: this exists and is not a Zarr store of jaxrel's, so it will not be replaced"
        ) from None
    if attributes.get("fingerprint") != fingerprint or attributes.get("format_version") != FORMAT_VERSION:
        raise ValueError(f"{path}: this store was made from another study; delete it or choose another name")
    return dict(attributes)


def require_room(path: Path, layout: Layout) -> None:
    points, folder = layout.grid.size, path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    free = shutil.disk_usage(folder).free
    # Results compress, but seldom tenfold.
    if points > MOST_POINTS or points * layout.point_bytes > 10 * free + 2**30:
        raise ValueError(
            f"{points:,} points would take {points * layout.point_bytes / 1e9:,.0f} GB before compression; a store "
            f"holds at most {MOST_POINTS:,} points, and {free / 1e9:,.0f} GB of the disk is free"
        )


def create(path: Path, layout: Layout, block: Shape, tile: Shape, attributes: dict[str, Any]) -> None:
    """An empty store, which appears whole or not at all."""
    zarr, grid = require_zarr(path), layout.grid
    with tempfile.TemporaryDirectory(prefix=".jaxrel-", dir=path.resolve().parent) as folder, _quietly():
        draft = Path(folder) / path.name
        plan = {"block": list(block), "tile": list(tile), "complete": False}
        write_whole(xr.Dataset(coords=layout.coordinates, attrs=attributes | plan), draft)
        group = zarr.open_group(draft, mode="r+", use_consolidated=False)
        for name, (axes, shape, dtype, own) in layout.variables.items():
            chunks = (*map(min, tile, grid.shape), *(max(1, size) for size in shape[len(tile) :]))
            own = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in own.items()}
            group.create_array(
                name,
                shape=shape,
                chunks=chunks,
                dtype=dtype,
                fill_value=fill_value(dtype),
                dimension_names=axes,
                attributes=own,
            )
        for name, axis in layout.sampled.items():
            place = grid.names.index(axis.name)
            column = group.create_array(
                name, shape=(axis.length,), chunks=(2**18,), dtype="float64", dimension_names=[grid.names[place]]
            )
            for start in range(0, axis.length, 2**18):
                column[start : start + 2**18] = axis.values(np.arange(start, min(start + 2**18, axis.length)))[name]
        labels = [*layout.sampled, *(name for name, (axis, _) in layout.coordinates.items() if axis != name)]
        if labels:
            group.attrs["coordinates"] = " ".join(labels)
        zarr.consolidate_metadata(draft)
        (draft / _PROGRESS).write_bytes(bytes(math.prod(tile_counts(grid.shape, tile))))
        draft.rename(path)


class Writer:
    """Fills an unfinished store. One process may do so at a time."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._lock = path, threading.Lock()
        self._progress = (path / _PROGRESS).open("r+b", buffering=0)
        try:
            _claim(self._progress)
        except OSError:
            self._progress.close()
            raise ValueError(f"{path}: another process is writing this store") from None
        for leftover in path.rglob("*.partial"):
            leftover.unlink()
        self.done = np.frombuffer(self._progress.read(), np.uint8) > 0
        self._group = require_zarr(path).open_group(path, mode="r+", use_consolidated=False)
        self._arrays = {name: self._group[name] for name in layout.variables}

    def store(self, number: int, region: Region, values: dict[str, np.ndarray]) -> None:
        try:
            for name, array in self._arrays.items():
                array[(*region, ...)] = values[name]
        except OSError as error:
            advice = f"{error.strerror or error}; finished parts are kept, and the same command resumes"
            raise OSError(error.errno, advice, str(self._path)) from error
        with self._lock:
            self._progress.seek(number)
            self._progress.write(b"\1")

    def finish(self) -> None:
        # One write, which keeps the consolidated metadata: a kill leaves the store either finished or resumable.
        document = json.loads((self._path / "zarr.json").read_text(encoding="utf-8"))
        document["attributes"]["complete"] = True
        draft = self._path / "zarr.partial"
        draft.write_text(json.dumps(document), encoding="utf-8")
        draft.replace(self._path / "zarr.json")
        self.close()
        (self._path / _PROGRESS).unlink()

    def close(self) -> None:
        self._progress.close()


def _claim(file: Any) -> None:
    """A lock that the system drops when its process dies. Where there is none to be had, none is taken."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        pass


def open_results(path: Path, layout: Layout) -> xr.Dataset:
    """The store, read lazily, with its outputs in their own order."""
    return xr.open_dataset(path, engine="zarr", chunks=None, cache=False)[list(layout.variables)]
