"""Tolerances, and results that carry an estimate of their error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.core.batching import working_dtype

_DEFAULT = {"float64": 1e-7, "float32": 1e-3}
_TIGHTEST = {"float64": 1e-11, "float32": 1e-4}


class Estimate(NamedTuple):
    """A value and an estimate of its absolute error."""

    value: Array
    error: Array


def resolve_tolerance(rtol: float | None, inputs: Any) -> float:
    """The relative tolerance to work to, for the dtype of `inputs`."""
    dtype = working_dtype(inputs).name
    if rtol is None:
        return _DEFAULT[dtype]
    if not isinstance(rtol, (int, float)) or not 0 < rtol < 1:
        raise ValueError(f"rtol must be a plain number between 0 and 1, got {rtol!r}")
    if rtol < _TIGHTEST[dtype]:
        fix = ", or use float64: jax.config.update('jax_enable_x64', True)" if dtype == "float32" else ""
        raise ValueError(f"rtol={rtol:g} is out of reach in {dtype}. Ask for {_TIGHTEST[dtype]:g} or more{fix}")
    return float(rtol)


def spoil(value: Array, bad: Array) -> Array:
    """NaN where `bad`, in the value and in its derivatives."""
    return value * jnp.where(bad, jnp.nan, 1).astype(value.dtype)
