"""Naming and labelling what a swept function returns."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import xarray as xr

from jaxrel.core.status import Status
from jaxrel.study.grid import Grid

# {output: {axis: labels, or None}}, with the axes in the order of the output's dimensions.
OutputAxes = Mapping[str, Mapping[str, Any]]


def named_arrays(result: Any) -> dict[str, jax.Array]:
    """The arrays of a result by field or key; nested names are joined by "_" and a bare array is "value"."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(result):
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        if not name or name[0].isdigit():
            name = f"value_{name}".rstrip("_")
        if name in arrays:
            raise ValueError(f"the function returns two outputs named {name}")
        arrays[name] = jnp.asarray(leaf)
    if not arrays:
        raise ValueError("the function returns no arrays")
    return arrays


def status_attributes() -> dict[str, Any]:
    """What each status code means, in the form of the CF conventions for flags."""
    return {
        "flag_values": np.array([int(status) for status in Status], dtype=np.int32),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


class Results:
    """A sweep's outputs in memory, filled a chunk at a time. Whatever is wrong is refused before any work."""

    def __init__(self, grid: Grid, outputs: Mapping[str, jax.ShapeDtypeStruct], output_axes: OutputAxes):
        if unknown := sorted(set(output_axes) - set(outputs)):
            raise ValueError(f"output_axes names {unknown[0]}, but the outputs are {', '.join(outputs)}")
        _require_memory(grid.size, sum(math.prod(x.shape) * x.dtype.itemsize for x in outputs.values()))
        self._layout = {name: (x.shape, x.dtype) for name, x in outputs.items()}
        self._flat = {name: np.empty((grid.size, *x.shape), x.dtype) for name, x in outputs.items()}
        coordinates, variables = dict(grid.labels), {}
        for name, output in outputs.items():
            axes = output_axes.get(name, {f"{name}_axis_{i}": None for i in range(output.ndim)})
            if len(axes) != output.ndim:
                raise ValueError(f"output {name} has shape {output.shape}, but its axes are {list(axes)}")
            for (axis, given), length in zip(axes.items(), output.shape, strict=True):
                labels = np.arange(length) if given is None else np.asarray(given)
                if axis in grid.labels:
                    raise ValueError(f"{axis} is both a swept axis and an axis of the output {name}")
                if labels.shape != (length,):
                    raise ValueError(f"axis {axis} of {name} has {length} values but {labels.size} labels")
                if not np.array_equal(coordinates.setdefault(axis, labels), labels):
                    raise ValueError(f"axis {axis} has different labels in different outputs")
            is_status = name.rpartition("_")[2] == "status" and output.dtype.kind == "i"
            view = self._flat[name].reshape(grid.shape + output.shape)
            variables[name] = ((*grid.labels, *axes), view, status_attributes() if is_status else {})
        if shared := sorted(set(variables) & set(coordinates)):
            raise ValueError(f"{shared[0]} is the name of both an axis and an output; rename one")
        self.dataset = xr.Dataset(variables, coordinates)

    def accepts(self, outputs: Mapping[str, jax.ShapeDtypeStruct]) -> bool:
        return self._layout == {name: (x.shape, x.dtype) for name, x in outputs.items()}

    def store(self, indices: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        for name, flat in self._flat.items():
            flat[indices] = values[name]


def _require_memory(points: int, bytes_per_point: int) -> None:
    needed, available = points * bytes_per_point, psutil.virtual_memory().available
    if needed > available:
        raise ValueError(
            f"the results of {points:,} points need {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB "
            "of memory is free; use fewer values on an axis"
        )
