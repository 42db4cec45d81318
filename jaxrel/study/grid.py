"""The points of a sweep, made from their flat indices so that the grid is never held whole."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values, in row-major order.

    A static axis hands its values to the function as Python objects, so each needs its own compilation.
    The other axes are traced.
    """

    labels: dict[str, np.ndarray]
    static: dict[str, list[Any]]

    @classmethod
    def from_axes(cls, axes: Mapping[str, Any], static: Collection[str]) -> "Grid":
        labels, static_values = {}, {}
        for name, given in axes.items():
            values = np.asarray(given)
            if values.ndim != 1 or values.size == 0:
                raise ValueError(f"axis {name} must be a non-empty list of values, got shape {values.shape}")
            if name in static or values.dtype.kind not in "iuf":
                # Not from `values`: NumPy turns the numbers of a mixed list into strings.
                static_values[name] = list(given) if isinstance(given, list | tuple) else values.tolist()
            if values.dtype == object:
                values = np.array([getattr(value, "__name__", str(value)) for value in values])
            labels[name] = values
        return cls(labels, static_values)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.labels.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def traced(self) -> list[str]:
        return [name for name in self.labels if name not in self.static]

    @property
    def case_size(self) -> int:
        """The number of points that share one combination of static values."""
        return math.prod(len(self.labels[name]) for name in self.traced)

    def cases(self) -> Iterator[tuple[dict[str, Any], int]]:
        """Each combination of static values, with the flat index of its first point."""
        for indices in itertools.product(*(range(len(values)) for values in self.static.values())):
            chosen = dict(zip(self.static, indices, strict=True))
            values = {name: self.static[name][index] for name, index in chosen.items()}
            yield values, sum(index * self._stride(name) for name, index in chosen.items())

    def points(self, start: int, stop: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Traced values of a case's points start..stop, and their flat distances from its first point."""
        rest = np.arange(start, stop)
        points, offsets = {}, np.zeros_like(rest)
        for name in reversed(self.traced):
            rest, index = np.divmod(rest, len(self.labels[name]))
            points[name] = self.labels[name][index]
            offsets += index * self._stride(name)
        return points, offsets

    def _stride(self, name: str) -> int:
        return math.prod(self.shape[list(self.labels).index(name) + 1 :])
