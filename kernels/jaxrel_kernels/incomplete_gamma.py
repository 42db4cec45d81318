"""The gamma law's hazards by fixed work, differentiable to any order in the shape.

JAX's own `gammainc` iterates to convergence, underflows in the tail and has no second derivative in its
shape. Here a short series covers small x. Elsewhere the substitution t = x exp(+-u) turns the smaller of the
two tails into a smooth, decaying integral that one Gauss rule resolves for any shape.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrel_kernels.quadrature import gauss_rule
from jaxrel_kernels.safe import mean_decay, scaled_power

_SERIES_TERMS = 32
_SERIES_LIMIT = 4.0
_NODES = 28
_DROP = 36.0  # the integrand is cut where it has fallen by exp(-_DROP)


def _series(shape: Array, x: Array) -> Array:
    """The sum over n of x^n / ((shape + 1) ... (shape + n))."""
    divisors = shape + np.arange(_SERIES_TERMS, 0, -1).astype(x.dtype)
    return jax.lax.scan(lambda total, n: (1 + total * x / n, None), jnp.ones_like(x), divisors, unroll=4)[0]


def _tail_integral(shape: Array, x: Array, side: Array) -> Array:
    """The tail above (side = 1) or below (side = -1) x, divided by x^shape exp(-x)."""
    a, at = jax.lax.stop_gradient((shape, x))
    gap = jnp.abs(at - a)
    reach = 2 * _DROP / (gap + jnp.hypot(gap, jnp.sqrt(2 * _DROP) * jnp.sqrt(at)))
    above = jnp.minimum(reach, jnp.log1p((_DROP + a * reach) / at))
    # Below x the quadratic estimate falls short. The exponent is convex, so one Newton step covers the cut.
    shrunk = at * jnp.exp(-reach)
    below = reach + (_DROP - (shrunk - at + a * reach)) / (a - shrunk)
    reach = jnp.where(side > 0, above, below)
    nodes, weights = (column.astype(x.dtype) for column in gauss_rule(_NODES))
    u = (side * reach)[..., None] * nodes
    growth = u * mean_decay(-u, jnp.exp(u))
    return reach * jnp.sum(weights * jnp.exp(shape * u - x[..., None] * growth), axis=-1)


def gamma_hazards(t: Array, log_t: Array, shape: Array, scale: Array) -> tuple[Array, Array]:
    """Cumulative hazard and hazard at ages t >= 0 of the gamma law with scalar parameters."""
    x = t / scale
    small = x < jnp.maximum(_SERIES_LIMIT, 0.3 * shape)
    log_gamma = gammaln(shape)

    # Large shapes would overflow x^shape, so the gamma function is folded into the power's scale.
    near_t, near_log = jnp.where(small, t, scale), jnp.where(small, log_t, jnp.log(scale))
    near_x = near_t / scale
    unit = jnp.exp((log_gamma + jnp.log(shape)) / shape)
    decay = jnp.exp(-near_x)
    near_cdf = scaled_power(near_t, near_log, scale * unit, shape) * decay * _series(shape, near_x)
    near_pdf = scaled_power(near_t, near_log, scale * unit, shape - 1) * decay * shape / (unit * scale)

    far_x = jnp.where(small, shape + _SERIES_LIMIT, x)
    upper = far_x >= shape
    integral = _tail_integral(shape, far_x, jnp.where(upper, 1, -1).astype(x.dtype))
    log_weight = shape * jnp.log(far_x) - far_x - log_gamma
    weight = jnp.exp(log_weight)

    cdf = jnp.where(small, near_cdf, jnp.where(upper, 0, weight * integral))
    pdf = jnp.where(small, near_pdf, weight / (far_x * scale))
    in_tail = upper & ~small
    cumulative = jnp.where(in_tail, -log_weight - jnp.log(integral), -jnp.log1p(-cdf))
    return cumulative, jnp.where(in_tail, 1 / (far_x * integral) / scale, pdf / (1 - cdf))
