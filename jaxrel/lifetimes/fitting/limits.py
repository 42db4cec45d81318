"""The laws at the edges of the families. An estimate exists only if it fits better than the edge does."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.lifetimes.fitting.records import Sample
from jaxrel_kernels.maximize import Maximum


class Limit(NamedTuple):
    """`wins(best, parameters, sample)` says whether the best point found is no better than the edge."""

    wins: Callable[[Maximum, dict[str, Array], Sample], Array]
    reason: str


def _exponential_wins(best: Maximum, parameters: dict[str, Array], sample: Sample) -> Array:
    exposure = jnp.sum(sample.weight * (sample.time - (0 if sample.entry is None else sample.entry)))
    return _no_better(best, -jnp.log(exposure) - 1)


def _pareto_wins(best: Maximum, parameters: dict[str, Array], sample: Sample) -> Array:
    if sample.entry is None:
        return jnp.asarray(False)
    # The hazard c / t is constant in log time. One unit watched from new makes its exposure infinite.
    exposure = jnp.sum(sample.weight * jnp.log1p((sample.time - sample.entry) / sample.entry))
    return _no_better(best, -jnp.log(exposure) - 1 - jnp.sum(sample.failure_weight * jnp.log(sample.time)))


def _zero_shape_wins(best: Maximum, parameters: dict[str, Array], sample: Sample) -> Array:
    if sample.entry is None:
        return jnp.asarray(False)
    # This edge has no closed-form maximum. Below the threshold the shape's effect is lost in rounding.
    threshold = float(jnp.finfo(sample.time.dtype).eps) ** (1 / 3)
    return jnp.all(sample.entry > 0) & (parameters["shape"] < threshold)


def _no_better(best: Maximum, edge: Array) -> Array:
    return jnp.isfinite(best.value) & (best.value <= edge + best.rounding)


EXPONENTIAL = Limit(
    _exponential_wins,
    "the records show no rising hazard, so the best fit is the limit of a constant one; fit Exponential",
)
PARETO = Limit(
    _pareto_wins,
    "every unit entered late and the hazard falls so fast that the best fit is the family's limit, "
    "a hazard proportional to 1 / age; add units watched from new, or fit Exponential",
)
ZERO_SHAPE = Limit(
    _zero_shape_wins,
    "every unit entered late and the hazard falls so fast that the shape runs to 0; "
    "add units watched from new, or fit Exponential",
)
