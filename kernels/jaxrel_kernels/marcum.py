"""The time at which a Poisson process with exponential jumps first passes a level.

With time x in mean gaps and the level b in mean jumps, the density is exp(-x - b) I0(2 sqrt(x b)). In
y = sqrt(x) that is nearly a unit Gaussian for every b, so one Gauss rule gives either tail without overflow.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e, i1e

from jaxrel_kernels.quadrature import gauss_rule

_NODES = 24
_DROP = 36.0


def passage_hazards(x: Array, level: Array) -> tuple[Array, Array, Array]:
    """Cumulative hazard and hazard at x >= 0, and the mean jump per unit time that stays below the level."""
    started = x > 0
    y, beta = jnp.sqrt(jnp.where(started, x, 1e-30)), jnp.sqrt(level)
    gap, upper = y - beta, x > level + 0.7
    fixed_gap = jax.lax.stop_gradient(jnp.where(upper, gap, -gap))
    reach = _DROP / (jnp.sqrt(fixed_gap**2 + _DROP) + fixed_gap)
    signed = jnp.where(upper, reach, -jnp.minimum(reach, y))
    nodes, weights = (column.astype(x.dtype) for column in gauss_rule(_NODES))
    v = signed[..., None] * nodes
    u = y[..., None] + v
    terms = weights * 2 * u * jnp.exp(-v * (2 * gap[..., None] + v)) * i0e(2 * u * beta)
    tail = jnp.abs(signed) * jnp.sum(terms, axis=-1)

    weight = jnp.exp(-(gap**2))
    cdf = jnp.where(upper, 0, weight * tail)
    per_survivor = jnp.where(upper, 1 / jnp.where(upper, tail, 1), weight / (1 - cdf))
    hazard = i0e(2 * y * beta) * per_survivor
    cumulative = jnp.where(upper, gap**2 - jnp.log(jnp.where(upper, tail, 1)), -jnp.log1p(-cdf))
    # A jump is paid for in the mean when the level has room for two more, by size-biasing the jump.
    paid = 1 - hazard - beta / y * i1e(2 * y * beta) * per_survivor
    return jnp.where(started, cumulative, hazard * x), hazard, jnp.maximum(paid, 0)
