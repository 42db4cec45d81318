"""Block replacement: replace at failure, and at fixed calendar intervals whatever the unit's age."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.accuracy import Estimate
from jaxrel.core.checks import has_nan
from jaxrel.core.status import Status
from jaxrel.lifetimes.base import LEVELS, MEDIAN
from jaxrel.lifetimes.renewal import CURVES_A_CHUNK, discount_knots, solve_for_law
from jaxrel.policies.cost_model import ReplacementPolicy, UnitCosts
from jaxrel.policies.optimum import Cycle, Optimum, global_minimum
from jaxrel_kernels import renewal
from jaxrel_kernels.escalation import escalate
from jaxrel_kernels.renewal import Grid, Solution, later_renewals
from jaxrel_kernels.safe import annuity, by_precision

_LAST_LEVEL = int(np.searchsorted(LEVELS, 11))  # the search runs until the first unit has surely failed,
_MEDIANS = 5  # and over at least this many median lives
_EVEN_STEPS = 40


class BlockReplacement(ReplacementPolicy):
    """Replace a unit when it fails, at `failure_cost` (c1), and at times T, 2T, ..., at `planned_cost` (c2).

    cost_rate(T) = (c1 int_0^T e^(-a t) dM + c2 e^(-a T)) / int_0^T e^(-a t) dt, where M is the renewal function
    and a the continuous `discount_rate` (Chen and Savits 1992, Eqs. 2.1b and 2.2b).

    >>> policy = BlockReplacement(Gamma(shape=3.0, scale=1.0), failure_cost=10.0, planned_cost=1.0)
    >>> round(float(policy.optimize().replace_at), 3)
    0.969
    """

    @property
    def _chunk(self) -> int:
        return CURVES_A_CHUNK

    def _grids(self) -> tuple[Grid, Grid]:
        return renewal.grids_for(self._tolerance, smooth=self._smooth, single=self.discount_rate.itemsize == 4)

    def _later_units(self, unit: UnitCosts, t: Array, needed: Array, grid: Grid, *, marginal: bool) -> Solution:
        """What units after the first add to a block's cost (Eq. 2.7), or to its marginal cost (Eq. 3.5)."""
        rate = self.discount_rate
        tilt = 0 * rate if marginal else rate

        def curves(x: Array, log_x: Array) -> Array:
            cumulative, _, spending = self._spending(x, log_x)
            alive = jnp.exp(-cumulative - tilt * x)
            return jnp.stack([alive, alive * spending])

        def transfer(s: Array, transforms: Array, width: Array) -> Array:
            forcing = transforms[1] if marginal else transforms[1] * width / s
            return forcing * later_renewals(s + tilt * width, transforms[0])

        others = unit.integral.mesh if not self._smooth else discount_knots(tilt)
        return solve_for_law(unit.knots, curves, transfer, t, needed & ~has_nan(self), grid, others)

    def _first_unit(self, unit: UnitCosts, t: Array) -> tuple[Cycle, Array]:
        """The block as if a second unit cost nothing to run, and a bound on the relative cost left out."""
        own, cumulative = unit.cycle(t), self.life._at(t)[0]
        alive, failed, discount = jnp.exp(-cumulative), -jnp.expm1(-cumulative), jnp.exp(-self.discount_rate * t)
        planned, hazard = self._planned(jnp.zeros_like(t)), self.life._at(t)[1]
        cost = own.cost + planned * discount * failed
        marginal = alive * (own.marginal + planned * hazard) - self.discount_rate * planned * failed
        share = jnp.abs(cost - planned * discount) / jnp.where(cost == 0, 1, jnp.abs(cost))
        left_out = jax.lax.stop_gradient(share * failed / jnp.maximum(alive, 1e-30))
        return Cycle(cost, annuity(self.discount_rate, t), marginal), left_out

    def _blocks(
        self, unit: UnitCosts, t: Array, wanted: Array, grid: Grid
    ) -> tuple[Callable[[Array], Cycle], Callable[[Array], Array]]:
        """The cycle and its relative error, as functions that hold around the `wanted` times."""
        needed = wanted & (self._first_unit(unit, t)[1] > 1e-4 * self._tolerance)
        later = self._later_units(unit, t, needed, grid, marginal=False)

        def cycle(t: Array) -> Cycle:
            first = self._first_unit(unit, t)[0]
            cost, slope = jax.jvp(later.at, (t,), (jnp.ones_like(t),))
            return Cycle(first.cost + cost, first.length, first.marginal + slope * jnp.exp(self.discount_rate * t))

        def error(t: Array) -> Array:
            size = jnp.abs(cycle(t).cost)
            later_error = later.error_at(t, self._first_unit(unit, t)[1] * size)
            return unit.error(t) + later_error / jnp.where(size > 0, size, 1)

        return cycle, error

    def _cost_rate(self, t: Array) -> tuple[Estimate, Array]:
        unit = self._unit_costs()
        endless = (t == jnp.inf) | (self.discount_rate * t > by_precision(t, 60.0, 30.0))
        t = jnp.where(endless, jnp.min(unit.knots[:, MEDIAN]), t)

        def attempt(grid: Grid, wanted: Array) -> tuple[Estimate, Array]:
            cycle, relative_error = self._blocks(unit, t, wanted & ~endless, grid)
            rate = jnp.where(endless, unit.endless_rate, cycle(t).rate)
            error = jnp.where(endless, unit.error(unit.integral.mesh[-1:]), relative_error(t))
            return Estimate(rate, jnp.where(jnp.isinf(rate), 0, error * jnp.abs(rate))), error > self._tolerance

        return escalate(attempt, self._grids())

    def _marginal_cost(self, t: Array) -> tuple[Estimate, Array]:
        unit = self._unit_costs()
        first, left_out = self._first_unit(unit, t)
        span = jnp.minimum(jnp.where(t > 0, t, jnp.inf), jnp.min(unit.knots[:, MEDIAN]))
        typical = jnp.abs(unit.cycle(span).rate)

        def attempt(grid: Grid, wanted: Array) -> tuple[Estimate, Array]:
            needed = wanted & (left_out > 1e-6 * self._tolerance)
            later, asked = self._later_units(unit, t, needed, grid, marginal=True), jnp.where(needed, t, 0)
            value, error = first.marginal + later.at(asked), later.error_at(asked, 100 * left_out * typical)
            return Estimate(value, error), error > self._tolerance * jnp.maximum(jnp.abs(value), typical)

        return escalate(attempt, self._grids())

    def _optimum(self) -> Optimum:
        unit = self._unit_costs()
        lives = _MEDIANS * jnp.max(unit.knots[:, MEDIAN])
        last = jnp.maximum(lives, jnp.max(unit.knots[:, _LAST_LEVEL]))
        last = jax.lax.stop_gradient(jnp.minimum(last, by_precision(last, 22.0, 10.0) / self.discount_rate))
        even = jnp.minimum(lives, last) * jnp.arange(1, _EVEN_STEPS + 1, dtype=last.dtype) / _EVEN_STEPS
        ages = jnp.sort(jnp.minimum(jnp.concatenate([unit.integral.mesh, even]), 0.999 * last))

        def attempt(grid: Grid, wanted: Array) -> tuple[Optimum, Array]:
            cycle, error = self._blocks(unit, renewal.window_tops(last), wanted, grid)
            best = global_minimum(
                cycle, error, ages, unit.endless_rate, corners=self.life._corners(), tolerance=self._tolerance, exact_tail=False
            )
            return best, (best.status == Status.INACCURATE) & ~has_nan(self)

        return escalate(attempt, self._grids())[0]
