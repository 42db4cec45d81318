"""Expected rewards of a renewal process whose cycles are cut short at an age T.

The cycle's law has an atom at T, so the solution jumps at every multiple of T. The jumps form a geometric series
and are summed exactly. What remains is continuous, and is solved on a lattice that has a point at T, as a
quotient of power series by one damped FFT.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.quadrature import gauss_rule
from jaxrel_kernels.safe import annuity, by_precision, epsilon, pick


def whole_periods(t: Array, period: Array) -> Array:
    """How many multiples of `period` lie in (0, t]. One that rounding puts just past t still counts."""
    return jax.lax.stop_gradient(jnp.floor(t / period * (1 + 16 * epsilon(t))))


def geometric_sum(decay: Array, terms: Array) -> Array:
    """The sum of exp(-decay n) over n = 0, ..., terms - 1."""
    return annuity(decay, terms) / annuity(decay, jnp.ones_like(decay))


def expected_rewards(
    cumulative_hazard: Callable[[Array], Array],
    accrued: Callable[[Array], Array],
    at_cap: Array,
    rates: Array,
    cap: Array,
    t: Array,
    cells: int,
) -> Array:
    """Expected discounted rewards over [0, t], one row for each kind of reward. The error falls as cells^-2.

    `accrued(age)` is what a cycle has earned by an age up to the `cap`, discounted at that reward's rate, and
    `at_cap` is what reaching the cap earns on top. The result is NaN past `cells` multiples of the cap.
    """
    dtype, horizon = t.dtype, jax.lax.stop_gradient(jnp.max(t, initial=0))
    horizon = jnp.where(horizon > 0, horizon, 1)
    cap = jnp.minimum(cap, 1.001 * horizon)  # a later cap is never reached
    steps = jax.lax.stop_gradient(jnp.floor(cap / horizon * cells / 1.002))
    width, index = cap / steps, jnp.arange(cells + 1, dtype=dtype)
    ages = jnp.minimum(index, steps) * width

    # Each cell's failures go to its two ends so that their mean is kept.
    nodes, weights = (column.astype(dtype) for column in gauss_rule(3))
    inner = ages[:-1, None] + jnp.diff(ages)[:, None] * nodes
    cumulative = cumulative_hazard(jnp.concatenate([ages, inner.ravel()]))
    failed = -jnp.expm1(-cumulative)
    ends, means = failed[: cells + 1], jnp.sum(failed[cells + 1 :].reshape(cells, 3) * weights, axis=1)
    inside = index[:-1] < steps
    discount = jnp.exp(-rates[:, None] * ages)
    to_start = jnp.where(inside, means - ends[:-1], 0) * discount[:, :-1]
    to_end = jnp.where(inside, ends[1:] - means, 0) * discount[:, 1:]

    decay = (jnp.minimum(cumulative[cells], 700) + rates * cap)[:, None]
    first_jump = at_cap[:, None] * jnp.exp(-decay)
    jumps = first_jump * geometric_sum(decay, jnp.floor((index + 0.5) / steps))
    law = jnp.pad(to_start, ((0, 0), (0, 1))) + jnp.pad(to_end, ((0, 0), (1, 0))) + (index == steps) * jnp.exp(-decay)
    by_cell = jnp.pad(to_start + to_end, ((0, 0), (1, 0)))

    period, damping = 4 * cells, by_precision(t, 30.0, 14.0)
    damp = jnp.exp(-damping / period * index)
    law, by_cell, jumps, earned = jnp.fft.rfft(jnp.stack([law, by_cell, jumps, accrued(ages)]) * damp, period)
    continuous = jnp.fft.irfft((earned + by_cell * jumps) / (1 - law))[:, : cells + 1] / damp

    position = t / width
    cell = jnp.clip(jnp.floor(position), 0, cells - 1).astype(jnp.int32)
    below, above = pick(continuous, cell), pick(continuous, cell + 1)
    smooth = jnp.where(t > 0, below + (above - below) * (position - cell), 0)
    return jnp.where(steps > 0, smooth + first_jump * geometric_sum(decay, whole_periods(t, cap)), jnp.nan)
