"""Moment-matching discretization of functions on [0, cells], and interpolation back from the lattice.

A function is replaced by lattice weights that integrate polynomials of degree below `_SPREAD` exactly as it
does. Convolving such weights is then accurate to high order wherever the result is smooth, however singular
the function is at the origin. Where a function is smooth, its weights are simply its samples.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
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


@cache
def _lagrange_coefficients(count: int) -> np.ndarray:
    points = np.arange(count) - (count - 1) / 2
    polynomials = [np.poly(np.delete(points, j)) / np.prod(points[j] - np.delete(points, j)) for j in range(count)]
    return np.stack(polynomials, axis=1)


def lagrange_weights(fraction: Any, count: int) -> Any:
    """Along a new first axis, the weights of the `count` lattice points around a `fraction` of a cell."""
    weights, *rest = _lagrange_coefficients(count).astype(fraction.dtype).reshape(count, count, *[1] * fraction.ndim)
    offset = fraction - 0.5
    for coefficients in rest:
        weights = weights * offset + coefficients
    return weights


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


def unit_step(cells: int) -> np.ndarray:
    """The weights of the constant 1."""
    return np.concatenate([_near_origin()[1].sum(axis=0), np.ones(cells - _NEAR)])


def sample(curves: Curves, cells: int, dtype: Any) -> tuple[Array, Array, Array]:
    """Weights on `cells` cells and on half as many, for curves that the lattice resolves away from 0.

    Also the relative mismatch where samples take over from exact weights: an error that both may share.
    """
    nodes, matrix = _near_origin()
    x = np.concatenate([nodes, 2 * nodes, np.arange(_NEAR - 2, cells)])
    values = curves(jnp.asarray(x, dtype), jnp.asarray(np.log(x), dtype))
    near = values[:, : 2 * nodes.size].reshape(-1, 2, nodes.size)
    near = jnp.matmul(near, matrix.astype(dtype), precision="highest")
    overlap, far = jnp.split(values[:, 2 * nodes.size :], [2], axis=1)
    fine = jnp.concatenate([near[:, 0], far], axis=1)
    mismatch, size = jnp.sum(jnp.abs(near[:, 0, -2:] - overlap), axis=1), jnp.sum(jnp.abs(fine), axis=1)
    seam = jax.lax.stop_gradient(jnp.max(jnp.where(size > 0, 4 * mismatch / size, 0)))
    return fine, jnp.concatenate([near[:, 1], far[:, _NEAR::2]], axis=1), seam


def project(curves: Curves, cells: int, knots: Array) -> tuple[Array, Array, Array]:
    """As `sample`, for any curves that are smooth between `knots`, however narrow their features."""
    fixed = np.concatenate([_GRADING, np.arange(2, _NEAR), [cells]]).astype(knots.dtype)
    edges = jnp.sort(jnp.append(jnp.clip(knots, 0, 2 * cells), fixed))

    def stretched(by: Array) -> Array:
        return _project(lambda x, log_x: curves(by * x, log_x + jnp.log(by)), cells, jnp.minimum(edges / by, cells))

    # One traced copy serves both lattices; the coarse one is simply cut to half its length.
    fine, coarse = jax.vmap(stretched)(jnp.array([1, 2], knots.dtype))
    return fine, coarse[:, : LEAD + cells // 2], jnp.zeros((), knots.dtype)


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
    stencil = (lagrange_weights(cell_u, _SPREAD) * cell_w).astype(dtype)
    by_cell = jnp.einsum("sq,kqc->ksc", stencil, values[:, x.size :].reshape(-1, 4, cells), precision="highest")
    masses = values[:, : x.size].reshape(-1, 1, *x.shape) * (slope * w.astype(dtype)[:, None])
    pieces = jnp.sum(masses * lagrange_weights(x - piece_cells, _SPREAD), axis=-2)
    by_cell = (by_cell * plain).at[..., index].add(pieces, mode="promise_in_bounds", wrap_negative_indices=False)
    shifted = [jnp.pad(by_cell[:, k], ((0, 0), (k, _SPREAD - k))) for k in range(_SPREAD)]
    return sum(shifted[1:], shifted[0])[:, : LEAD + cells]


def interpolate(table: Array, row: Array, position: Array) -> Array:
    """Values of `table[row]` at fractional positions, which must be at least five cells from either end."""
    cell = jnp.floor(position)
    first = row * table.shape[1] + cell.astype(row.dtype) - (_STENCIL // 2 - 1)
    windows = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
    values = jax.lax.gather(table.ravel(), first[:, None], windows, (_STENCIL,), mode="promise_in_bounds").T
    return jnp.sum(values * lagrange_weights(position - cell, _STENCIL), axis=0)


def midpoints(values: Array) -> Array:
    """What `interpolate` gives halfway across each cell; meaningless within five cells of either end."""
    padded = jnp.pad(values, _STENCIL // 2)
    weights = lagrange_weights(np.array(0.5), _STENCIL).tolist()
    terms = [weight * padded[k + 1 : k + 1 + values.size] for k, weight in enumerate(weights)]
    return sum(terms[1:], terms[0])
