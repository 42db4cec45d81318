import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import dblquad, quad

from jaxrel import AgeReplacement, BlockReplacement, Gamma, MinimalRepair, Status, Weibull, compare_policies

LAW, LIFE = stats.weibull_min(2.5), Weibull(shape=2.5, scale=1.0)
RATES = np.array([0.0, 0.3])[:, None]
T = np.array([0.2, 0.7, 1.9])


def failure(age):
    return 5 + age


def salvage(age):
    return 1.5 - 1 / (1 + age)


def running(age):
    return 0.3 * age**2


def before_breakdown(age, breakdown):
    return 2 * age / breakdown


GENERAL = {"failure_cost": failure, "planned_cost": salvage, "operating_cost": running}


def cycle_cost(t, rate, law=LAW):
    """Eq. 7.3."""
    spent = quad(lambda u: np.exp(-rate * u) * (failure(u) * law.pdf(u) + running(u) * law.sf(u)), 0, t)[0]
    return spent + np.exp(-rate * t) * law.sf(t) * salvage(t)


def length(t, rate):
    return quad(lambda u: np.exp(-rate * u) * LAW.sf(u), 0, t)[0]


def test_age_costs_that_depend_on_age():
    policy = AgeReplacement(LIFE, **GENERAL, discount_rate=RATES)
    expected = [[cycle_cost(t, rate) / length(t, rate) for t in T] for rate in RATES[:, 0]]
    assert_allclose(policy.cost_rate(T), expected, rtol=1e-9)
    # Eq. 7.5, with the slope of the planned cost.
    eta = running(T) + 1 / (1 + T) ** 2 + (failure(T) - salvage(T)) * 2.5 * T**1.5 - RATES * salvage(T)
    assert_allclose(policy.marginal_cost(T), eta, rtol=1e-12)


def test_block_costs_that_depend_on_age():
    def exact(t, rate):  # Eq. 7.4, with the renewal density of a gamma law of shape 2
        def later(x):
            return np.exp(-rate * x) * cycle_cost(t - x, rate, stats.gamma(2)) * -np.expm1(-2 * x) / 2

        x, w = np.polynomial.legendre.leggauss(12)
        total = cycle_cost(t, rate, stats.gamma(2)) + t / 2 * w @ [later(t * (1 + u) / 2) for u in x]
        return total / (-np.expm1(-rate * t) / rate if rate else t)

    policy = BlockReplacement(Gamma(shape=2.0, scale=1.0), **GENERAL, discount_rate=RATES)
    assert_allclose(policy.cost_rate(T), [[exact(t, rate) for t in T] for rate in RATES[:, 0]], rtol=1e-8)


def test_an_operating_cost_that_depends_on_the_age_of_breakdown():
    policy = AgeReplacement(
        LIFE, failure_cost=5.0, planned_cost=1.0, operating_cost=before_breakdown, discount_rate=0.3
    )
    spent = dblquad(
        lambda y, u: np.exp(-0.3 * u - y**2.5) * before_breakdown(u, y) * 2.5 * y**1.5, 0, 0.7, lambda u: u, 6
    )[0]
    plain = AgeReplacement(LIFE, failure_cost=5.0, planned_cost=1.0, discount_rate=0.3).cost_rate(0.7)
    assert_allclose(policy.cost_rate(0.7), plain + spent / length(0.7, 0.3), rtol=1e-8)


def test_a_jump_in_the_breakdown_age_is_not_integrated_silently():
    policy = AgeReplacement(LIFE, failure_cost=5.0, planned_cost=1.0, operating_cost=lambda u, y: y - u < 0.3)
    assert np.isnan(policy.marginal_cost(0.5))


def test_a_step_in_the_failure_cost_is_resolved():
    policy = AgeReplacement(LIFE, failure_cost=lambda age: jnp.where(age < 0.3, 1.0, 9.0), planned_cost=1.0)
    expected = (LAW.cdf(0.3) + 9 * (LAW.sf(0.3) - LAW.sf(0.7)) + LAW.sf(0.7)) / length(0.7, 0)
    assert_allclose(policy.cost_rate(0.7), expected, rtol=1e-8)


@pytest.mark.parametrize("kind", [AgeReplacement, BlockReplacement])
@pytest.mark.parametrize("operating_cost", [running, before_breakdown])
def test_marginal_costs_are_ratios_of_derivatives(kind, operating_cost):
    policy = kind(LIFE, **GENERAL | {"operating_cost": operating_cost}, discount_rate=RATES)
    t = np.array([0.7, 1.9])
    cost, slope = jax.jvp(policy.cost_rate, (t,), (np.ones(2),))
    if kind is AgeReplacement:
        span = np.array([[length(x, rate) for x in t] for rate in RATES[:, 0]]) / LAW.sf(t)
    else:
        span = np.array([t, -np.expm1(-0.3 * t) / 0.3])
    # N = J D, so N' / D' = J + J' D / D'.
    assert_allclose(policy.marginal_cost(t), cost + slope * span * np.exp(RATES * t), rtol=1e-7)


@pytest.mark.parametrize("kind", [AgeReplacement, BlockReplacement])
def test_the_optimum_is_where_the_curves_cross(kind):
    policy = kind(LIFE, **GENERAL, discount_rate=RATES)
    best = policy.optimize()
    assert np.all(best.status == Status.OK)
    costs = policy.cost_rate(best.replace_at * np.array([0.999, 1, 1.001]))
    assert_allclose(costs[:, 1:2], best.cost_rate, rtol=1e-9)
    assert np.all(np.argmin(costs, axis=1) == 1)


def test_a_constant_operating_cost_adds_itself():
    best = AgeReplacement(Weibull(shape=2.5, scale=1e3), failure_cost=5, planned_cost=1, operating_cost=0.5).optimize()
    assert_allclose(best[:2], [493.046958, 0.50346204274], rtol=1e-9)


def test_comparing_policies():
    same = compare_policies(LIFE, failure_cost=5.0, planned_cost=1.0)
    assert same.age.cost_rate < same.block.cost_rate < same.run_to_failure_cost_rate
    assert str(same).splitlines()[2].split() == ["age", "0.493047", "3.46204", "best"]
    assert compare_policies(LIFE, failure_cost=5.0, planned_cost=1.0, block_planned_cost=0.5).best == 2
    assert compare_policies(LIFE, failure_cost=1.0, planned_cost=1.0).best == 0


def test_unusable_functions_are_named():
    with pytest.raises(ValueError, match="failure_cost must return one number"):
        AgeReplacement(LIFE, failure_cost=lambda age: age + jnp.ones(3), planned_cost=1.0).optimize()
    with pytest.raises(ValueError, match="only for a unit without repairs"):
        AgeReplacement(MinimalRepair(LIFE, repair_cost=1), **GENERAL | {"operating_cost": before_breakdown})
