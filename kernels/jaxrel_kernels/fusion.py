"""Keeping the compiler from repeating work."""

from jax import Array


def computed_once(value: Array, one: Array | None = None) -> Array:
    """`value`, stored rather than worked out again by each of its consumers. Integers must fit a float.

    XLA's CPU backend repeats cheap arithmetic and ignores optimization barriers, but it never repeats a division.
    `one` is a 1 that varies by element for all the compiler knows; without it, `value` must be finite.
    """
    one = 1 + 0 * value if one is None else one
    return (value.astype(one.dtype) / one).astype(value.dtype)
