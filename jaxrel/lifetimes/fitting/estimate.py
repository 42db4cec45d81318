"""Maximum likelihood: the search, the verdict on it, and the covariance."""

from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.core.checks import is_traced
from jaxrel.core.status import Status
from jaxrel.lifetimes.base import Lifetime
from jaxrel.lifetimes.fitting import records as _records
from jaxrel.lifetimes.fitting.coordinates import COORDINATES, Coordinates
from jaxrel.lifetimes.fitting.likelihood import log_likelihood
from jaxrel.lifetimes.fitting.records import Records, Sample
from jaxrel.lifetimes.fitting.result import Fit
from jaxrel_kernels.maximize import maximize

# Past this error in the log-likelihood of one failure, the curvature and so the covariance are unreliable.
_MOST_ROUNDING = 0.01


class _Outcome(IntEnum):
    """Finer than `Status`, so that an error can name its cause."""

    FOUND = 0
    BAD_RECORD = 1
    NO_FAILURES = 2
    NO_SPREAD = 3
    AT_LIMIT = 4
    LOST = 5


_STATUSES = {
    _Outcome.FOUND: Status.OK,
    _Outcome.BAD_RECORD: Status.INVALID_INPUT,
    _Outcome.NO_FAILURES: Status.NO_ESTIMATE,
    _Outcome.NO_SPREAD: Status.NO_ESTIMATE,
    _Outcome.AT_LIMIT: Status.NO_ESTIMATE,
    _Outcome.LOST: Status.NOT_CONVERGED,
}


def fit(
    family: type[Lifetime],
    time: ArrayLike,
    failed: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    count: ArrayLike | None = None,
) -> Fit:
    """Fit a family of lifetimes to records by maximum likelihood.

    With hazard h and cumulative hazard H, this maximizes the sum over the records of
    count * (failed * log h(time) - H(time) + H(entry)).

    Args:
        family: one of the six families, such as `jaxrel.Weibull`.
        time: each unit's age at failure or at last sight.
        failed: true for a failure, false for a unit still working. By default all failed.
        entry: each unit's age at first sight. By default 0.
        count: how many units each record stands for. By default 1; a record of count 0 is ignored.

    Raises:
        ValueError: if a record is impossible or no finite estimate exists. Under `jit`, `vmap` or `grad`
            the result holds NaN and a status instead.

    Example:
        >>> fitted = jaxrel.fit(jaxrel.Weibull, [1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 1, 0], count=[1] * 5 + [100])
        >>> round(float(fitted.parameters["shape"]), 3)
        1.216
    """
    if not isinstance(family, type) or family not in COORDINATES:
        names = ", ".join(known.__name__ for known in COORDINATES)
        raise ValueError(f"family must be one of the classes {names}, got {family!r}")
    records = _records.as_records(time, failed, entry, count)
    if not is_traced(records):
        _records.check(records)
        if records.entry is not None and not records.entry.any():
            records = records._replace(entry=None)
        records = _records.pad(records)
    fitted, outcome = _estimate(family, records)
    if not is_traced(outcome) and int(outcome) != _Outcome.FOUND:
        raise ValueError(_explain(_Outcome(int(outcome)), family, records))
    return fitted


@partial(jax.jit, static_argnums=0)
def _estimate(family: type[Lifetime], records: Records) -> tuple[Fit, Array]:
    coordinates = COORDINATES[family]
    sample = _records.standardize(records)

    def objective(x: Array, sample: Sample) -> tuple[Array, Array]:
        return log_likelihood(family(**coordinates.parameters(x, sample.spread, 1.0)), sample)

    def natural(x: Array) -> Array:
        return jnp.stack(list(coordinates.parameters(x, sample.spread, sample.unit).values()))

    hopeless = {
        _Outcome.BAD_RECORD: ~_records.is_valid(records),
        _Outcome.NO_FAILURES: sample.failures == 0,
        _Outcome.NO_SPREAD: (sample.spread == 0) & (coordinates.size > 1),
    }
    # A NaN start ends the search at once, so a hopeless group does not hold up its batch.
    starts = jnp.where(jnp.any(jnp.stack(list(hopeless.values()))), jnp.nan, _starts(coordinates, sample))
    best = maximize(objective, starts, sample)

    covariance, standard_errors = _uncertainty(-sample.failures * best.hessian, jax.jacfwd(natural)(best.x))
    total = sample.failures * (best.value - jnp.log(sample.unit))
    parameters = coordinates.parameters(best.x, sample.spread, sample.unit)

    limit = coordinates.limit
    representable = jnp.all(jnp.isfinite(standard_errors) & (standard_errors > 0))
    causes = hopeless | {
        _Outcome.AT_LIMIT: limit.wins(best, parameters, sample) if limit else jnp.asarray(False),
        _Outcome.LOST: ~(best.converged & representable & (best.rounding < _MOST_ROUNDING)),
    }
    outcome = jnp.select(list(causes.values()), [int(cause) for cause in causes], int(_Outcome.FOUND))

    # A product, where `where` would give a missing estimate the plausible gradient 0.
    keep = jnp.where(outcome == _Outcome.FOUND, 1, jnp.full_like(total, jnp.nan))
    status = jnp.array([int(_STATUSES[each]) for each in _Outcome], jnp.int32)[outcome]
    lifetime = family(**{name: keep * value for name, value in parameters.items()})
    return Fit(lifetime, keep * total, keep * covariance, status, keep * standard_errors), outcome


def _starts(coordinates: Coordinates, sample: Sample) -> Array:
    level = -jnp.log(jnp.sum(sample.weight))
    steepness = (0.0,) if coordinates.single_peak or sample.entry is None else (0.0, 1.5, 3.0)
    return jnp.stack([jnp.stack([level, jnp.full_like(level, s)]) for s in steepness])[:, : coordinates.size]


def _uncertainty(information: Array, jacobian: Array) -> tuple[Array, Array]:
    """The covariance and standard errors of the natural parameters. At a maximum the chain rule is exact."""
    sizes = lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=1))
    rows = jacobian / sizes[:, None]
    relative = rows @ jnp.linalg.solve(information, rows.T)
    return (relative + relative.T) / 2 * jnp.outer(sizes, sizes), sizes * jnp.sqrt(jnp.diag(relative))


def _explain(outcome: _Outcome, family: type[Lifetime], records: Records) -> str:
    limit = COORDINATES[family].limit
    reasons = {
        _Outcome.NO_FAILURES: "the records hold no failure",
        _Outcome.NO_SPREAD: "every failure is at the longest age on record, so the likelihood grows without "
        "bound as the law narrows to that age; add failures at other ages, or fit Exponential",
    } | ({_Outcome.AT_LIMIT: limit.reason} if limit else {})
    if outcome in reasons:
        return f"no finite estimate exists for {family.__name__}: {reasons[outcome]}"
    dtype = records.time.dtype.name
    remedy = "try another family" if dtype == "float64" else "use float64, or try another family"
    return (
        f"no finite estimate was found for {family.__name__}: the likelihood has no peak within the range "
        f"and precision of {dtype}; {remedy}"
    )
