"""Safeguarded Newton iteration, and implicit differentiation of its result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.safe import by_precision

_MAX_STEPS = 120


def bracketed_newton(
    step: Callable[[Array], tuple[Array, Array, Any]],
    lower: Array,
    upper: Array,
    start: Array,
    *,
    notes: Any = None,
    tolerance: float = 0.0,
) -> tuple[Array, Any]:
    """Elementwise point in [lower, upper] where a function rises through zero. Not differentiable.

    `step(x)` returns the function's value and a proposed correction, such as -value / slope. A correction that
    leaves the bracket or fails to shrink gives way to bisection, so a jump through zero is located too. A
    proposal below `tolerance` is taken and ends the iteration. Work in log x to make that relative. `step` also
    returns a pytree like `notes`, and the last one is handed back.
    """
    tolerance = tolerance or by_precision(start, 1e-10, 1e-5)
    resolution = by_precision(start, 1e-15, 3e-7)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, notes, low, high, last, older, done = state
        value, proposal, latest = jax.lax.stop_gradient(step(x))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        settled = (jnp.abs(proposal) < tolerance) & ((proposal * value < 0) | (value == 0))
        trusted = (x + proposal > low) & (x + proposal < high) & (jnp.abs(proposal) < older / 2)
        move = jnp.where(trusted | settled, proposal, (low + high) / 2 - x)
        finished = settled | ~(high - low > resolution * (1 + jnp.abs(x)))
        x, notes = jax.tree.map(lambda old, new: jnp.where(done, old, new), (x, notes), (x + move, latest))
        return count + 1, x, notes, low, high, jnp.abs(move), last, done | finished

    lower, upper, start = jax.lax.stop_gradient(jnp.broadcast_arrays(lower, upper, start))
    wide = jnp.full_like(start, jnp.inf)
    initial = (jnp.int32(0), start, notes, lower, upper, wide, wide, ~(upper > lower))
    return jax.lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & ~jnp.all(state[-1]), advance, initial)[1:3]


def implicit_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivatives (of every order) that keep the elementwise `residual` at zero."""
    return jax.lax.custom_root(
        residual, jax.lax.stop_gradient(root), lambda _, x: x, lambda linear, y: y / linear(jnp.ones_like(y))
    )
