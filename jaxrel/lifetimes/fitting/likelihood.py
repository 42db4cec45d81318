"""The log-likelihood of right-censored, left-truncated records."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.lifetimes.base import Lifetime
from jaxrel.lifetimes.families import Gamma, Gompertz, LogLogistic, LogNormal, Weibull
from jaxrel.lifetimes.fitting.records import Sample


def log_likelihood(life: Lifetime, sample: Sample) -> tuple[Array, Array]:
    """The log-likelihood a failure, in the sample's own unit, and a bound on its rounding error."""
    gain = sample.failure_weight * life.log_hazard(sample.time)
    at_exit = sample.weight * life.cumulative_hazard(sample.time)
    at_entry = 0 if sample.entry is None else sample.weight * life.cumulative_hazard(sample.entry)
    value = jnp.sum(gain - (at_exit - at_entry))

    precision = jnp.finfo(value.dtype)
    magnitude = 1 + jnp.sum(jnp.abs(gain) + at_exit + at_entry)
    rounding = float(precision.eps) * magnitude * (8 + _amplification(life))
    # Second derivatives hold a parameter's inverse cube. Where that underflows they are finite but wrong.
    in_range = jnp.max(jnp.stack(jax.tree.leaves(life))) < float(precision.tiny) ** (-1 / 3) / 4
    return jnp.where(in_range, value, jnp.nan), rounding


def _amplification(life: Lifetime) -> Array | float:
    """By how much a narrow law magnifies rounding, at ages near 1."""
    if isinstance(life, Weibull | LogLogistic):
        return life.shape
    if isinstance(life, LogNormal):
        return 1 / life.sigma
    if isinstance(life, Gompertz):
        return 1 / life.scale
    if isinstance(life, Gamma):  # Its log density is a difference of terms of this size.
        return life.shape * jnp.log1p(life.shape)
    return 0.0
