"""Try a cheap discretization first, and pay for a finer one only where the cheap one falls short."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Setting = TypeVar("Setting")
Result = TypeVar("Result")


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Array) -> Array:
    """Whether any flag is set, across vmapped axes too. A `cond` on this stays a branch under `vmap`."""
    return jnp.any(flags)


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def escalate(
    attempt: Callable[[Setting, Array], tuple[Result, Array]], settings: Sequence[Setting]
) -> tuple[Result, Array]:
    """Each element's result from the first setting that satisfies it, or else from the last with a flag set.

    `attempt(setting, wanted)` returns a result and flags for the elements that it failed; it may skip elements
    that are not `wanted`. An element's choice of setting does not depend on the rest of its batch.
    """
    state = attempt(settings[0], jnp.array(True))
    for setting in settings[1:]:

        def retry(state: tuple[Result, Array], setting: Setting = setting) -> tuple[Result, Array]:
            return jax.tree.map(lambda new, old: jnp.where(state[1], new, old), attempt(setting, state[1]), state)

        state = jax.lax.cond(any_in_batch(state[1]), jax.checkpoint(retry), lambda state: state, state)
    return state
