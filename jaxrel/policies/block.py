"""Block replacement: replace at failure, and at fixed calendar intervals whatever the unit's age."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.accuracy import Estimate
from jaxrel.core.checks import has_nan
from jaxrel.lifetimes.base import LEVELS, MEDIAN
from jaxrel.lifetimes.renewal import (
    CURVES_A_CHUNK,
    discount_knots,
    later_cycles,
    renewal_curves,
    solve_for_law,
)
from jaxrel.policies.cost_model import ReplacementPolicy, UnitCosts
from jaxrel.policies.optimum import Cycle, Optimum
from jaxrel_kernels import renewal
from jaxrel_kernels.escalation import escalate
from jaxrel_kernels.renewal import Grid, Solution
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
            return renewal_curves(cumulative, tilt * x, jnp.exp(-cumulative - tilt * x) * spending)

        def transfer(s: Array, transforms: Array, one: Array, width: Array) -> Array:
            return later_cycles(transforms) * (1 if marginal else width / s)

        others = unit.integral.mesh if not self._smooth else discount_knots(tilt)
        return solve_for_law(unit.knots, curves, transfer, t, needed & ~has_nan(self), grid, others)

    def _first_unit(self, unit: UnitCosts, t: Array) -> tuple[Cycle, Array]:
        """The block as if later units cost nothing to run, and a bound on the cost that this leaves out."""
        own, cumulative, hazard = unit.cycle(t)
        alive, failed, discount = (
            jnp.exp(-cumulative),
            -jnp.expm1(-cumulative),
            jnp.exp(-self.discount_rate * t),
        )
        planned = self._planned(jnp.zeros_like(t))
        cost = own.cost + planned * discount * failed
        marginal = alive * (own.marginal + planned * hazard) - self.discount_rate * planned * failed
        left_out = jnp.abs(cost - planned * discount) * failed / jnp.maximum(alive, 1e-30)
        return Cycle(cost, annuity(self.discount_rate, t), marginal, own.error), jax.lax.stop_gradient(left_out)

    def _whole_block(self, first: Cycle, left_out: Array, later: Solution, t: Array) -> Cycle:
        cost, slope, error = jax.jvp(lambda t: later.at(t, left_out), (t,), (jnp.ones_like(t),), has_aux=True)
        cost += first.cost
        error = first.error + jax.lax.stop_gradient(jnp.where(cost == 0, 0, error / jnp.abs(cost)))
        return Cycle(cost, first.length, first.marginal + slope * jnp.exp(self.discount_rate * t), error)

    def _cost_rate(self, t: Array, attempts: int) -> tuple[Estimate, Array]:
        unit = self._unit_costs()
        endless = (t == jnp.inf) | (self.discount_rate * t > by_precision(t, 60.0, 30.0))
        t = jnp.where(endless, unit.knots[0, MEDIAN], t)
        first, left_out = self._first_unit(unit, t)
        matters = ~endless & (left_out > 1e-4 * self._tolerance * jnp.abs(first.cost))

        def attempt(grid: Grid, wanted: Array) -> tuple[Estimate, Array]:
            later = self._later_units(unit, t, wanted & matters, grid, marginal=False)
            return self._or_endless(self._whole_block(first, left_out, later, jnp.where(matters, t, 0)), endless, unit)

        return escalate(attempt, self._grids()[:attempts])

    def _marginal_cost(self, t: Array, attempts: int) -> tuple[Estimate, Array]:
        unit = self._unit_costs()
        first, left_out = self._first_unit(unit, t)
        span = jnp.minimum(jnp.where(t > 0, t, jnp.inf), jnp.min(unit.knots[:, MEDIAN]))
        typical = jnp.abs(unit.cycle(span)[0].rate)
        matters = left_out > 1e-6 * self._tolerance * typical * span

        def attempt(grid: Grid, wanted: Array) -> tuple[Estimate, Array]:
            later = self._later_units(unit, t, wanted & matters, grid, marginal=True)
            value, error = later.at(jnp.where(matters, t, 0), 100 * left_out / span)
            value += first.marginal
            return Estimate(value, error), error > self._tolerance * jnp.maximum(jnp.abs(value), typical)

        return escalate(attempt, self._grids()[:attempts])

    def _optimum(self) -> Optimum:
        unit = self._unit_costs()
        lives = _MEDIANS * jnp.max(unit.knots[:, MEDIAN])
        last = jnp.maximum(lives, jnp.max(unit.knots[:, _LAST_LEVEL]))
        last = jax.lax.stop_gradient(jnp.minimum(last, by_precision(last, 22.0, 10.0) / self.discount_rate))
        even = jnp.minimum(lives, last) * jnp.arange(1, _EVEN_STEPS + 1, dtype=last.dtype) / _EVEN_STEPS
        ages = jnp.sort(jnp.minimum(jnp.concatenate([unit.integral.mesh, even]), 0.999 * last))

        # The search spans few lives, which the first grid resolves unless modes of unlike scales are mixed.
        grid = self._grids()[0]
        if unit.knots.shape[0] > 1 or not self._smooth:
            grid = grid._replace(cells=8192, projected=True)
        tops = renewal.window_tops(last)
        first, left_out = self._first_unit(unit, tops)
        later = self._later_units(
            unit, tops, left_out > 1e-3 * self._tolerance * jnp.abs(first.cost), grid, marginal=False
        )
        return self._search(
            lambda t: self._whole_block(*self._first_unit(unit, t), later, t), ages, unit, exact_tail=False
        )
