"""The gamma law's hazards by fixed work, differentiable to any order in the shape.

JAX's own `gammainc` iterates to convergence, underflows in the tail and has no second derivative in its
shape. Here the substitution t = x exp(+-u) turns one of the two tails into a smooth, decaying integral that
one Gauss rule resolves for any shape. A few terms of the lower tail's series first raise its shape.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxrel_kernels.quadrature import gauss_rule
from jaxrel_kernels.safe import mean_decay, scaled_power

_SERIES_TERMS = 6
_LOWER_LIMIT = 3.0  # the lower tail is used at least this far
_NODES = 24
_DROP = 34.0  # the integrand is cut where it has fallen by exp(-_DROP)


def _tail_integral(shape: Array, x: Array, upper: Array) -> Array:
    """The tail above or below x, divided by x^shape exp(-x)."""
    a, at = jax.lax.stop_gradient((shape, x))
    gap = jnp.abs(at - a)
    spread = jnp.sqrt(2 * _DROP * at)
    size = gap + spread  # keeps the squares below from overflowing
    reach = 2 * _DROP / (gap + size * jnp.sqrt((gap / size) ** 2 + (spread / size) ** 2))
    above = jnp.minimum(reach, jnp.log1p((_DROP + a * reach) / at))
    # Below x the quadratic estimate falls short. The exponent is convex, so one Newton step covers the cut.
    shrunk = at * jnp.exp(-reach)
    below = reach + (_DROP - (shrunk - at + a * reach)) / (a - shrunk)
    signed = jnp.where(upper, above, -below)
    nodes, weights = (column.astype(x.dtype) for column in gauss_rule(_NODES))
    u = signed[..., None] * nodes
    growth = u * mean_decay(-u, jnp.exp(u))
    return jnp.abs(signed) * jnp.sum(jnp.exp(shape[..., None] * u - x[..., None] * growth) * weights, axis=-1)


def gamma_hazards(t: Array, log_t: Array, shape: Array, scale: Array) -> tuple[Array, Array]:
    """Cumulative hazard and hazard at ages t >= 0 of the gamma law with scalar parameters."""
    x = t / scale
    upper = x > jnp.maximum(_LOWER_LIMIT, shape)
    integral = _tail_integral(jnp.where(upper, shape, shape + _SERIES_TERMS), x, upper)
    log_gamma = gammaln(shape)

    low_t, low_log = jnp.where(upper, scale, t), jnp.where(upper, jnp.log(scale), log_t)
    low_x = low_t / scale
    series = integral
    for term in range(_SERIES_TERMS - 1, -1, -1):
        series = (1 + low_x * series) / (shape + term)
    # x^shape would overflow for large shapes, so the other factors are folded into the power's scale.
    exponent = low_x + log_gamma
    unit = scale * jnp.exp(exponent / (shape + 1))
    rest = jnp.exp(-exponent / (shape + 1))
    cdf = jnp.where(upper, 0, scaled_power(low_t, low_log, unit, shape) * rest * series)
    pdf = scaled_power(low_t, low_log, unit, shape - 1) * rest / unit

    high_x = jnp.where(upper, x, 1)
    cumulative = jnp.where(upper, high_x + log_gamma - shape * jnp.log(high_x) - jnp.log(integral), -jnp.log1p(-cdf))
    return cumulative, jnp.where(upper, 1 / (high_x * integral) / scale, pdf / (1 - cdf))
