"""Failure records: the rules they must obey, and the form in which the likelihood reads them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.dtypes import canonicalize_dtype

from jaxrel.core.checks import is_traced

SMALLEST_BUCKET = 128


class Records(NamedTuple):
    """Columns of one length and float dtype. `entry` is None if every unit was watched from new."""

    time: Any
    failed: Any
    entry: Any
    count: Any


class Sample(NamedTuple):
    """Records in a time unit of their own, weighted so that the failures sum to 1."""

    time: Array
    entry: Array | None
    weight: Array
    failure_weight: Array
    failures: Array
    unit: Array  # The geometric mean of the failure times.
    spread: Array  # The log of the longest time in that unit; 0 if no record outlasts any failure.


def as_records(time: Any, failed: Any, entry: Any, count: Any) -> Records:
    """Give the columns one shape and dtype. Concrete ones stay in NumPy, where lengths compile nothing."""
    given = Records(time, True if failed is None else failed, entry, 1 if count is None else count)
    xp: Any = jnp if is_traced(given) else np
    columns = {name: _numbers(name, v, xp) for name, v in given._asdict().items() if v is not None}
    if "time" not in columns or columns["time"].ndim != 1 or columns["time"].size == 0:
        raise ValueError(
            f"time must be a one-dimensional array of one or more records, got shape {np.shape(time)}; "
            "to fit several groups at once, use jax.vmap"
        )
    shape = columns["time"].shape
    for name, column in columns.items():
        if column.shape not in ((), shape):
            raise ValueError(f"{name} must have the shape of time, {shape}, got {column.shape}")
    single = jnp.issubdtype(columns["time"].dtype, jnp.floating) and columns["time"].dtype.itemsize <= 4
    dtype = canonicalize_dtype(np.float32 if single else np.float64)
    return given._replace(**{name: xp.broadcast_to(c.astype(dtype), shape) for name, c in columns.items()})


def check(records: Records) -> None:
    """Raise for the first concrete record that breaks a rule."""
    for rule, broken in _violations(records, np).items():
        if broken.any():
            index = int(np.argmax(broken))
            shown = ", ".join(f"{k}={v[index]:.12g}" for k, v in records._asdict().items() if v is not None)
            raise ValueError(f"{rule}, but the record at index {index} has {shown}")


def is_valid(records: Records) -> Array:
    """The same rules as `check`, for traced records."""
    return ~jnp.any(jnp.stack(list(_violations(records, jnp).values())))


def pad(records: Records) -> Records:
    """Add rows of count 0 up to a power of two, so that a new length seldom compiles again."""
    size = records.time.size
    extra = max(SMALLEST_BUCKET, 1 << (size - 1).bit_length()) - size
    return Records(*(None if column is None else np.pad(column, (0, extra)) for column in records))


def standardize(records: Records) -> Sample:
    time, failed, entry, count = records
    informative = (count > 0) & (time > (0 if entry is None else entry))
    count = jnp.where(informative, count, 0)
    failure_count = jnp.where(failed == 1, count, 0)
    failures = jnp.sum(failure_count)

    longest = jnp.max(jnp.where(informative, time, 0))
    # The estimate does not depend on the unit or the spread, so neither needs a derivative.
    log_ratio = jnp.log(jnp.where(informative & (time < longest), time / longest, 1))
    spread = lax.stop_gradient(-jnp.sum(failure_count * log_ratio) / failures)
    unit = lax.stop_gradient(longest * jnp.exp(-spread))

    # Ignored rows may hold anything, so they move to the middle of the data, where every term is finite.
    def in_unit(column: Array) -> Array:
        return jnp.where(informative, column, unit) / unit

    entry = None if entry is None else in_unit(entry)
    return Sample(in_unit(time), entry, count / failures, failure_count / failures, failures, unit, spread)


def _numbers(name: str, value: Any, xp: Any) -> Any:
    try:
        array = xp.asarray(value)
        if array.dtype.kind in "mMc":
            raise TypeError(f"its dtype is {array.dtype}")
        return array.astype(float) if array.dtype.kind in "OSU" else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def _violations(records: Records, xp: Any) -> dict[str, Any]:
    time, failed, entry, count = records
    entry = xp.zeros_like(time) if entry is None else entry
    kept = {
        "count must be finite and not negative": xp.isfinite(count) & (count >= 0),
        "time must be finite and not negative": xp.isfinite(time) & (time >= 0),
        "failed must be true or false (1 or 0)": (failed == 0) | (failed == 1),
        "entry must lie between 0 and time": (entry >= 0) & (entry <= time),
        "time must be positive for a failure": (failed == 0) | (time > 0),
        "entry must be less than time for a failure": (failed == 0) | (entry < time),
    }
    return {rule: ~holds & (count != 0) for rule, holds in kept.items()}
