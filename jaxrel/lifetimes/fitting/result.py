"""What a fit returns."""

import dataclasses

import equinox as eqx
from jax import Array

from jaxrel.lifetimes.base import Lifetime


class Fit(eqx.Module):
    """A fitted lifetime and its uncertainty. Unless `status` is `Status.OK`, every number is NaN.

    `covariance` is the inverse of the observed information, in the order of `parameters`.
    """

    lifetime: Lifetime
    log_likelihood: Array
    covariance: Array
    status: Array
    # Kept apart from the covariance, whose squares overflow or underflow first.
    _standard_errors: Array = eqx.field(repr=False)

    # These are properties because jit and vmap would sort stored ones out of the covariance's order.
    @property
    def parameters(self) -> dict[str, Array]:
        """The estimates, by name."""
        return {field.name: getattr(self.lifetime, field.name) for field in dataclasses.fields(self.lifetime)}

    @property
    def standard_errors(self) -> dict[str, Array]:
        """The square roots of the covariance's diagonal, by name."""
        return {name: self._standard_errors[..., i] for i, name in enumerate(self.parameters)}

    @property
    def aic(self) -> Array:
        """Akaike's criterion. Of several families fitted to the same records, the lowest is the best."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood
