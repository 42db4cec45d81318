"""Results of searches that have no derivative rule, and must say so."""

from functools import partial
from typing import Any

import jax


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(tree: Any, message: str) -> Any:
    """`tree`, except that differentiating it raises `TypeError(message)`."""
    return tree


@without_gradient.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)
