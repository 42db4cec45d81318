"""Age replacement: replace at failure, or on reaching a set age."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.accuracy import Estimate
from jaxrel.core.status import Status
from jaxrel.lifetimes.base import MEDIAN
from jaxrel.lifetimes.families import Weibull
from jaxrel.policies.cost_model import ReplacementPolicy
from jaxrel.policies.optimum import Optimum
from jaxrel_kernels import weibull_age


class AgeReplacement(ReplacementPolicy):
    """Replace a unit when it fails, at `failure_cost` (c1), or at age T, at `planned_cost` (c2).

    cost_rate(T) = (c1 int_0^T e^(-a t) dF + c2 e^(-a T) sf(T)) / int_0^T e^(-a t) sf(t) dt, where a is the
    continuous `discount_rate` (Chen and Savits 1992, Eqs. 2.1a and 2.2a).

    >>> policy = AgeReplacement(Weibull(shape=2.5, scale=1000.0), failure_cost=5.0, planned_cost=1.0)
    >>> round(float(policy.optimize().replace_at), 2)
    493.05
    """

    @property
    def _is_plain_weibull(self) -> bool:
        return type(self.life) is Weibull

    @property
    def _chunk(self) -> int:
        return 256 if self._is_plain_weibull else 64

    def _cost_rate(self, t: Array, attempts: int) -> tuple[Estimate, Array]:
        unit, endless = self._unit_costs(), t == jnp.inf
        return self._or_endless(unit.cycle(jnp.where(endless, unit.knots[0, MEDIAN], t))[0], endless, unit)

    def _marginal_cost(self, t: Array, attempts: int) -> tuple[Estimate, Array]:
        marginal = self._age_marginal(t, *self._spending(t, jnp.log(jax.lax.stop_gradient(t)))[1:])
        return Estimate(marginal, jnp.zeros_like(t)), jnp.zeros(t.shape, bool)

    def _optimum(self) -> Optimum:
        if self._is_plain_weibull:
            return self._weibull_optimum()
        unit = self._unit_costs()
        return self._search(lambda t: unit.cycle(t)[0], unit.integral.mesh, unit, exact_tail=True)

    def _weibull_optimum(self) -> Optimum:
        assert isinstance(self.life, Weibull)
        shape, scale, failure, planned = (
            self.life.shape,
            self.life.scale,
            self.failure_cost,
            self.planned_cost,
        )
        dearer = failure > planned
        threshold = jnp.where(dearer, planned / jnp.where(dearer, failure - planned, 1), jnp.inf)
        age, at, endless = weibull_age.optimal_age(shape, self.discount_rate * scale, threshold)
        endless_rate = failure * endless.failure / (endless.length * scale)
        rate = (failure * at.failure + planned * at.survival) / (at.length * scale)
        found, now = age < jnp.inf, dearer & (planned == 0) & (shape > 1)
        cost = jnp.where(now, 0, jnp.where(found & (rate < endless_rate), rate, endless_rate))
        time = jnp.where(now, 0, jnp.where(found, jnp.where(found, age, 1) * scale, jnp.inf))
        status = jnp.where(now, Status.REPLACE_NOW, jnp.where(found, Status.OK, Status.RUN_TO_FAILURE))
        error = weibull_age.relative_error(shape, self.discount_rate, endless.failure)
        status = jnp.where(error > self._tolerance, Status.INACCURATE, status)
        return Optimum(time, cost, endless_rate, status, error * cost)
