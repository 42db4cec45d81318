"""The optimal replacement age of a Weibull unit with constant costs: the fast path for large sweeps.

Time is in units of the scale and H = t^shape. Both integrals of the cost are expectations over the failure
age, whose measure is exp(-H) dH for every shape, so two fixed Gauss rules serve all parameters. The hazard is
monotone, so there is at most one minimum, and closed forms bracket it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.quadrature import gauss_rule
from jaxrel_kernels.roots import bracketed_newton, implicit_root
from jaxrel_kernels.safe import by_precision, capped_exp, mean_decay

_NODES = 20
_HEAD_POWER = 5  # H = u^5 flattens the powers of t at the origin
_END_LEVEL = 33.0


class Cycle(NamedTuple):
    """Discounted chance that a cycle ends in failure, its discounted length, and the discounted survival."""

    failure: Array
    length: Array
    survival: Array


def _integrands(log_level: Array, shape: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Survival, discount factor and annuity at the age where log H = `log_level`."""
    t = capped_exp(log_level / shape)
    discount = jnp.exp(-rate * t)
    return jnp.exp(-capped_exp(log_level)), discount, t * mean_decay(rate * t, discount)


def _panel(log_start: Array, log_end: Array, head: Array, shape: Array, rate: Array) -> Array:
    """Both expectations over failures between two levels of log H, or from H = 0 for the `head`."""
    u, w = (column.astype(shape.dtype) for column in gauss_rule(_NODES))
    log_level = jnp.where(head, log_end + _HEAD_POWER * np.log(u), log_start + (log_end - log_start) * u)
    survival, discount, annuity = _integrands(log_level, shape, rate)
    mass = jnp.where(head, _HEAD_POWER * w / u, (log_end - log_start) * w) * capped_exp(log_level) * survival
    return jnp.stack([jnp.sum(mass * discount), jnp.sum(mass * annuity)])


def optimal_age(shape: Array, rate: Array, threshold: Array) -> tuple[Array, Cycle, Cycle]:
    """The age where hazard * length - failure = `threshold`, the cycle that ends there, and the endless cycle.

    `threshold` is planned cost / (failure cost - planned cost). The age is inf where there is no such root.
    """
    k, log_rate = jax.lax.stop_gradient((shape, jnp.log(rate)))
    log_end = jnp.minimum(jnp.log(_END_LEVEL + 4 / k), k * (jnp.log(_END_LEVEL + 2.5 * k) - log_rate))
    log_split = jnp.minimum(0.0, jnp.minimum(k * (jnp.log(3 + k) - log_rate), log_end - 1))
    head_total = _panel(log_split, log_split, jnp.array(True), shape, rate)

    def cycle(log_level: Array) -> Cycle:
        head, stop = log_level < log_split, jnp.minimum(log_level, log_end)
        failure, length = _panel(log_split, stop, head, shape, rate) + jnp.where(head, 0, head_total)
        survival, discount, annuity = _integrands(stop, shape, rate)
        return Cycle(failure, length + survival * annuity, jnp.where(log_level < log_end, survival * discount, 0))

    def balance(log_level: Array) -> tuple[Array, Array, Cycle]:
        at = cycle(log_level)
        gain = shape * capped_exp(log_level * (1 - 1 / shape)) * at.length
        return gain - at.failure, gain, at

    endless = cycle(log_end + 1)
    exists = (shape > 1) & (threshold > 0) & (threshold < jnp.inf)
    slope, target = jnp.where(exists, 1 - 1 / shape, 0.5), jnp.where(exists, threshold, 1)
    lower = jnp.log(target / (shape * slope))
    upper = jnp.log((target + endless.failure) / (shape * endless.length)) / slope
    exists &= upper / shape < by_precision(shape, 230.0, 30.0)

    def halley_step(log_level: Array) -> tuple[Array, Array, None]:
        value, gain, at = balance(log_level)
        miss, first = jnp.log(value / target), slope * gain / value
        bend = slope + capped_exp(log_level / shape) * at.survival / (shape * at.length) - first
        return miss, -miss / first / jnp.clip(1 - miss * bend / (2 * first), 0.5, 2), None

    lower, upper = jnp.where(exists, lower - 1e-3, 0), jnp.where(exists, upper + 1e-3, 0)
    start = jnp.where(upper > 0.7, upper, lower)
    # Convergence is cubic, so a step this short leaves an error near rounding.
    log_level, _ = bracketed_newton(halley_step, lower, upper, start, tolerance=by_precision(shape, 3e-4, 1e-2))
    log_level = implicit_root(lambda x: jnp.where(exists, balance(x)[0] - target, x), log_level)
    return jnp.where(exists, jnp.exp(log_level / shape), jnp.inf), cycle(log_level), endless
