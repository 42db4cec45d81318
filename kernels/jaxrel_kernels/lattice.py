"""Moment-matching discretization of functions on [0, cells], and interpolation back from the lattice.

A function is replaced by lattice weights that integrate polynomials of degree below `_SPREAD` exactly as it
does. Convolving such weights is then accurate to high order wherever the result is smooth, however singular
the function is at the origin. Where a function is smooth, its weights are simply its samples.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.quadrature import gauss_rule, panel_points

Curves = Callable[[Array, Array], Array]
"""Maps flat arrays (x, log x), in cells, to values with one leading row for each curve."""

_SPREAD = 8
LEAD = _SPREAD // 2 - 1
"""Weights start this many cells before the origin."""
_STENCIL = 10
_NEAR = 14  # cells from the origin within which samples are not good enough
_GRADING = np.array([0, 1e-9, 1e-6, 1e-4, 3e-3, 0.03, 0.15, 0.4, 1])


def lagrange_weights(fraction: Any, count: int) -> list[Any]:
    """Weights of the `count` lattice points centred on a cell, for a point `fraction` of the way across it."""
    gaps = [fraction - (point - count // 2 + 1) for point in range(count)]
    left, right = [1.0], [1.0]
    for point in range(count - 1):
        left.append(left[-1] * gaps[point])
        right.append(right[-1] * gaps[count - 1 - point])
    scales = [(-1) ** (count - 1 - j) / (math.factorial(j) * math.factorial(count - 1 - j)) for j in range(count)]
    return [left[j] * right[count - 1 - j] * scales[j] for j in range(count)]


@cache
def _near_origin() -> tuple[np.ndarray, np.ndarray]:
    """Nodes graded towards the origin, and the matrix from a curve's values there to its first weights."""
    u, w = gauss_rule(10)
    widths = np.log(_GRADING[2:] / _GRADING[1:-1])[:, None]
    graded = _GRADING[1:-1, None] * np.exp(widths * u)
    cell_u, cell_w = gauss_rule(6)
    cells = np.arange(1, _NEAR + LEAD + 1)[:, None]
    nodes = np.concatenate([_GRADING[1] * u**2, graded.ravel(), (cells + cell_u).ravel()])
    masses = np.concatenate([_GRADING[1] * 2 * u * w, (graded * widths * w).ravel(), np.tile(cell_w, cells.size)])
    matrix = np.zeros((nodes.size, _NEAR + 2 * _SPREAD))
    for offset, weight in enumerate(lagrange_weights(nodes % 1, _SPREAD)):
        matrix[np.arange(nodes.size), nodes.astype(int) + offset] = masses * weight
    return nodes, matrix[:, : LEAD + _NEAR]


def sample(curves: Curves, cells: int, dtype: Any) -> tuple[Array, Array]:
    """Weights on `cells` cells and on half as many, for curves that the lattice resolves away from 0."""
    nodes, matrix = _near_origin()
    x = np.concatenate([nodes, 2 * nodes, np.arange(_NEAR, cells)])
    values = curves(jnp.asarray(x, dtype), jnp.asarray(np.log(x), dtype))
    near = values[:, : 2 * nodes.size].reshape(-1, 2, nodes.size)
    near = jnp.matmul(near, matrix.astype(dtype), precision="highest")
    far = values[:, 2 * nodes.size :]
    return jnp.concatenate([near[:, 0], far], axis=1), jnp.concatenate([near[:, 1], far[:, _NEAR::2]], axis=1)


def project(curves: Curves, cells: int, knots: Array) -> tuple[Array, Array]:
    """As `sample`, for any curves that are smooth between `knots`, however narrow their features."""
    knots = jnp.sort(jnp.clip(jnp.concatenate([knots, _GRADING.astype(knots.dtype)]), 0, cells))
    edges = jnp.sort(jnp.concatenate([knots, jnp.arange(_NEAR + 1, dtype=knots.dtype)]))
    return _project(curves, cells, edges), _project(_stretched(curves), cells // 2, edges / 2)


def _stretched(curves: Curves) -> Curves:
    return lambda x, log_x: curves(2 * x, log_x + math.log(2))


def _project(curves: Curves, cells: int, knots: Array) -> Array:
    dtype = knots.dtype
    # Cells that hold a knot are integrated piece by piece, and all others by one fixed rule.
    knot_cells = jnp.minimum(jnp.floor(knots), cells - 1)
    lower = jnp.concatenate([jnp.maximum(jnp.append(0, knots[:-1]), knot_cells), knots])
    last_in_cell = jnp.append(knot_cells[1:] > knot_cells[:-1], True)
    upper = jnp.concatenate([knots, jnp.where(last_in_cell, knot_cells + 1, knots)])
    piece_cells = jnp.tile(knot_cells, 2)
    u, w = gauss_rule(10)
    x, log_x, slope = panel_points(lower, upper, u)

    cell_u, cell_w = gauss_rule(4)
    regular = np.arange(cells) + cell_u[:, None]
    values = curves(
        jnp.concatenate([x.ravel(), regular.ravel().astype(dtype)]),
        jnp.concatenate([log_x.ravel(), np.log(regular).ravel().astype(dtype)]),
    )
    index = piece_cells.astype(jnp.int32)
    plain = jnp.ones(cells, dtype).at[index].set(0)
    stencil = (np.stack(lagrange_weights(cell_u, _SPREAD)) * cell_w).astype(dtype)
    by_cell = jnp.einsum("sq,kqc->ksc", stencil, values[:, x.size :].reshape(-1, 4, cells), precision="highest")
    masses = values[:, : x.size].reshape(-1, 1, *x.shape) * (slope * w.astype(dtype))
    pieces = jnp.sum(masses * jnp.stack(lagrange_weights(x - piece_cells[:, None], _SPREAD)), axis=-1)
    by_cell = (by_cell * plain).at[:, :, index].add(pieces)
    shifted = [jnp.pad(by_cell[:, k], ((0, 0), (k, _SPREAD - k))) for k in range(_SPREAD)]
    return sum(shifted[1:], shifted[0])[:, : LEAD + cells]


def interpolate(table: Array, row: Array, position: Array) -> Array:
    """Values of `table[row]` at fractional positions, which must be at least five cells from either end."""
    cell = jnp.floor(position)
    first = row * table.shape[1] + cell.astype(row.dtype) - (_STENCIL // 2 - 1)
    flat = table.ravel()
    terms = [
        weight * flat.at[first + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for offset, weight in enumerate(lagrange_weights(position - cell, _STENCIL))
    ]
    return sum(terms[1:], terms[0])


def midpoints(values: Array) -> Array:
    """What `interpolate` gives halfway across each cell; meaningless within five cells of either end."""
    padded = jnp.pad(values, _STENCIL // 2)
    terms = [w * padded[k + 1 : k + 1 + values.size] for k, w in enumerate(lagrange_weights(0.5, _STENCIL))]
    return sum(terms[1:], terms[0])
