"""The cost model under every replacement policy (Chen and Savits 1992, Sections 2 and 3).

A policy's cost rate is a ratio: the discounted cost of one cycle over its discounted length.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.accuracy import Estimate, Outcome, cheapest_first, outcome, resolve_tolerance
from jaxrel.core.batching import batch_shape, for_each_curve, for_each_model, working_dtype
from jaxrel.core.checks import DURATION, NON_NEGATIVE, Real, checked, has_nan
from jaxrel.core.compilation import compiled
from jaxrel.lifetimes.base import Lifetime, as_lifetime, power_tail, sorted_mesh
from jaxrel.lifetimes.renewal import discount_knots
from jaxrel.policies.optimum import Cycle, Optimum, global_minimum
from jaxrel_kernels.quadrature import RunningIntegral, running_integral


class UnitCosts(NamedTuple):
    """One unit's life from new, integrated once for all ages."""

    knots: Array
    integral: RunningIntegral
    cycle: Callable[[Array], tuple[Cycle, Array, Array]]  # with the cumulative hazard and the hazard
    endless: Estimate  # the cost rate without planned replacements


class ReplacementPolicy(eqx.Module):
    """What the policies with one decision, a time T of planned replacement, have in common."""

    life: Lifetime
    failure_cost: Real
    planned_cost: Real
    discount_rate: Real

    def __init__(self, life: Lifetime, *, failure_cost: Real, planned_cost: Real, discount_rate: Real = 0.0) -> None:
        self.life = as_lifetime("life", life)
        self.failure_cost = checked("failure_cost", failure_cost, NON_NEGATIVE)
        self.planned_cost = checked("planned_cost", planned_cost, NON_NEGATIVE)
        self.discount_rate = checked("discount_rate", discount_rate, NON_NEGATIVE)

    def __check_init__(self) -> None:
        batch_shape(self)

    def cost_rate(self, replace_at: Real, *, with_error: bool = False) -> Any:
        """Long-run cost per unit time, J(T); with discounting, `discount_rate * present_value`.

        `replace_at` may be inf, to run to failure. The result is NaN where its relative error may pass 1e-7
        (1e-3 in float32), unless `with_error` asks for an `Estimate` of the best value and its error.
        """
        t = checked("replace_at", replace_at, DURATION)
        return cheapest_first(partial(_curve, self, t, "_cost_rate"), (self, t), with_error)

    def present_value(self, replace_at: Real) -> Array:
        """Expected discounted cost of all time to come, starting with a new unit; inf without discounting."""
        return self.cost_rate(replace_at) / self.discount_rate

    def marginal_cost(self, replace_at: Real, *, with_error: bool = False) -> Any:
        """What putting off the planned replacement costs per unit time, eta(T). It crosses `cost_rate` at an
        optimum."""
        t = checked("replace_at", replace_at, NON_NEGATIVE)
        return cheapest_first(partial(_curve, self, t, "_marginal_cost"), (self, t), with_error)

    def optimize(self) -> Optimum:
        """The global optimum, compared with running to failure. Differentiable in every parameter."""
        return _optimize(self)

    @abc.abstractmethod
    def _cost_rate(self, t: Array, attempts: int) -> tuple[Estimate, Array]:
        """The estimate at a vector of times, and flags where it misses the tolerance."""

    @abc.abstractmethod
    def _marginal_cost(self, t: Array, attempts: int) -> tuple[Estimate, Array]: ...

    @abc.abstractmethod
    def _optimum(self) -> Optimum: ...

    @property
    def _chunk(self) -> int:
        """Parameter sets to work on at once."""
        return 64

    @property
    def _smooth(self) -> bool:
        return self.life._smooth

    @property
    def _tolerance(self) -> float:
        return resolve_tolerance(None, self)

    def _spending(self, t: Array, log_t: Array) -> tuple[Array, Array, Array]:
        """Cumulative hazard, hazard, and the expected cost per unit time of a unit in service at age t."""
        cumulative, hazard = self.life._hazards(t, log_t)
        return cumulative, hazard, self.failure_cost * hazard

    def _planned(self, t: Array) -> Array:
        return jnp.broadcast_to(self.planned_cost, t.shape)

    def _age_marginal(self, t: Array, hazard: Array, spending: Array) -> Array:
        """Eq. 3.4, with the interest on a deferred replacement (Eq. 3.6)."""
        planned, planned_slope = jax.jvp(self._planned, (t,), (jnp.ones_like(t),))
        return spending - planned * (hazard + self.discount_rate) + planned_slope

    def _unit_costs(self) -> UnitCosts:
        rate, knots = self.discount_rate, self.life._landmarks(working_dtype(self))

        def integrand(t: Array, log_t: Array) -> Array:
            cumulative, _, spending = self._spending(t, log_t)
            alive = jnp.exp(-cumulative - rate * t)
            return jnp.stack([alive * spending, alive])

        mesh = sorted_mesh(jnp.append(knots, jnp.minimum(discount_knots(rate), jnp.max(knots))))
        integral = running_integral(integrand, mesh, smooth=self._smooth)

        def cycle(t: Array) -> tuple[Cycle, Array, Array]:
            (spent, length), (cost_error, length_error) = integral.up_to(t), integral.error_up_to(t)
            cumulative, hazard, spending = self._spending(t, jnp.log(jax.lax.stop_gradient(t)))
            cost = spent + jnp.exp(-cumulative - rate * t) * self._planned(t)
            error = _share(cost_error, cost) + _share(length_error, length)
            return Cycle(cost, length, self._age_marginal(t, hazard, spending), error), cumulative, hazard

        return UnitCosts(knots, integral, cycle, self._endless_rate(integral))

    def _endless_rate(self, integral: RunningIntegral) -> Estimate:
        ends = integral.mesh[-1] * jnp.array([0.5, 1], integral.mesh.dtype)
        cumulative, hazard, spending = self._spending(ends, jnp.log(ends))
        alive = jnp.exp(-cumulative[1] - self.discount_rate * ends[1])
        tail, endless = power_tail(ends[1], alive, hazard[1] + self.discount_rate)
        spent, length = integral.total
        finite = (spent + tail * jnp.where(alive > 0, spending[1], 0)) / (length + tail)
        error = jnp.abs(finite) * jnp.sum(_share(integral.errors[:, -1], integral.total))
        # A life of infinite mean is almost all old age, and costs what old age costs.
        trend = spending[1] - spending[0]
        steady = jnp.abs(trend) <= 1e-6 * jnp.abs(spending[1])
        limit = jnp.where(steady, spending[1], jnp.where(trend > 0, jnp.inf, 0))
        return Estimate(jnp.where(endless, limit, finite), jnp.where(endless, 0, error))

    def _search(self, cycle: Callable[[Array], Cycle], ages: Array, unit: UnitCosts, *, exact_tail: bool) -> Optimum:
        corners = self.life._corners()
        return global_minimum(
            cycle, ages, unit.endless, corners=corners, tolerance=self._tolerance, exact_tail=exact_tail
        )

    def _or_endless(self, cycle: Cycle, endless: Array, unit: UnitCosts) -> tuple[Estimate, Array]:
        """The cycle's cost rate, or where `endless` that of running to failure, and flags for lost accuracy."""
        rate = jnp.where(endless, unit.endless.value, cycle.rate)
        error = jnp.where(endless, unit.endless.error, jnp.where(jnp.isinf(rate), 0, cycle.error * jnp.abs(rate)))
        return Estimate(rate, error), error > self._tolerance * jnp.abs(rate)


def _share(error: Array, size: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(size == 0, 0, error / jnp.abs(size)))


@compiled(2, 3)
def _curve(policy: ReplacementPolicy, t: Real, method: str, attempts: int) -> Outcome:
    def curve(policy: ReplacementPolicy, t: Array) -> Outcome:
        estimate, missed = getattr(policy, method)(jnp.where(jnp.isnan(t), 0, t), attempts)
        return outcome(estimate, missed, has_nan(policy) | jnp.isnan(t))

    return for_each_curve(curve, policy, t, chunk=policy._chunk)


@compiled()
def _optimize(policy: ReplacementPolicy) -> Optimum:
    return for_each_model(lambda one: one._optimum().unless_invalid(has_nan(one)), policy, chunk=policy._chunk)
