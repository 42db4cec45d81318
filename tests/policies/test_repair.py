import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

from jaxrel import AgeReplacement, BlockReplacement, MinimalRepair, Mixture, RepairCostLimit, Status, Weibull

LIFE = Weibull(shape=2.5, scale=1.0)
COSTS = {"failure_cost": 5.0, "planned_cost": 1.0}


def test_example_6_2():
    unit = MinimalRepair(LIFE, repair_cost=0.4, replace_probability=0.3)
    assert_allclose(AgeReplacement(unit, **COSTS).optimize()[:2], [0.732522350, 2.31970652], rtol=1e-8)
    # With constant terms the block policy is the classical one for the law of breakdown.
    classical = BlockReplacement(Weibull(shape=2.5, scale=0.3**-0.4), failure_cost=5 + 0.4 * 0.7 / 0.3, planned_cost=1)
    assert_allclose(BlockReplacement(unit, **COSTS).optimize()[:4], classical.optimize()[:4], rtol=1e-8)


def test_example_6_3_for_any_number_of_repairs():
    unit = MinimalRepair(LIFE, repair_cost=0.4, replace_probability=0.3, max_repairs=[1, 3, 0, 5000])
    best = AgeReplacement(unit, **COSTS).optimize()
    assert_allclose(best.replace_at, [0.637207258, 0.729615827, 0.493046958, 0.732522350], rtol=1e-8)
    assert_allclose(best.cost_rate, [2.47460973, 2.32126862, 3.46204274, 2.31970652], rtol=1e-8)


@pytest.mark.parametrize("kind", [AgeReplacement, BlockReplacement])
def test_periodic_replacement_with_minimal_repair(kind):
    shape, cost = np.array([2.5, 1.5, 1.0, 0.7]), np.array([0.4, 1e-4, 0.4, 0.4])
    unit = MinimalRepair(Weibull(shape=shape, scale=1.0), repair_cost=cost, replace_probability=0.0)
    best = kind(unit, **COSTS).optimize()
    age = (cost[:2] * (shape[:2] - 1)) ** (-1 / shape[:2])
    assert_allclose(best.replace_at, [*age, np.inf, np.inf], rtol=1e-8)
    assert_allclose(best.cost_rate, [*(shape[:2] / (shape[:2] - 1) / age), 0.4, 0], rtol=1e-8)
    assert_allclose(best.run_to_failure_cost_rate, [np.inf, np.inf, 0.4, 0])
    assert best.status.tolist() == 2 * [Status.OK] + 2 * [Status.RUN_TO_FAILURE]


def test_probability_and_cost_that_depend_on_age_and_number():
    unit = MinimalRepair(
        Weibull(shape=2.0, scale=1.0),
        repair_cost=lambda age, number: age + 0.1 * number**2,
        replace_probability=lambda age: age / (1 + age),
    )

    def alive(t):
        return np.exp(-(t**2 - 2 * t + 2 * np.log1p(t)))

    def spending(t):
        repairs = 2 * t - 2 * np.log1p(t)
        return 2 * t / (1 + t) * (t + 0.1 * (repairs + (repairs + 1) ** 2) + 5 * t)

    expected = (quad(lambda t: alive(t) * spending(t), 0, 1.5)[0] + alive(1.5)) / quad(alive, 0, 1.5)[0]
    assert_allclose(AgeReplacement(unit, **COSTS).cost_rate(1.5), expected, rtol=1e-9)


def test_numbered_costs_after_many_repairs_and_under_a_limit():
    t = np.array([1.0, 9.0, 40.0])
    repairs, hazard = t**2.5, 2.5 * t**1.5
    policy = AgeReplacement(MinimalRepair(LIFE, repair_cost=lambda age, number: number**2), **COSTS)
    assert_allclose(policy.marginal_cost(t), hazard * (repairs + (repairs + 1) ** 2), rtol=1e-9)
    policy = AgeReplacement(MinimalRepair(LIFE, repair_cost=lambda age, number: number, max_repairs=2), **COSTS)
    expected = hazard * (1 + 2 * repairs + 4 * repairs**2 / 2) / (1 + repairs + repairs**2 / 2)
    assert_allclose(policy.marginal_cost(t), expected, rtol=1e-9)


def test_example_6_5():
    unit = RepairCostLimit(shock_rate=2.0, mean_repair_cost=0.5, limit=3.0)
    best = AgeReplacement(unit, failure_cost=10.0, planned_cost=2.0).optimize()
    assert_allclose(best[:2], [1.99087095, 2.84441108], rtol=1e-8)


def test_limits_from_a_fraction_of_a_repair_to_thousands():
    limit = np.array([0.01, 1.0, 6.0, 400.0, 5000.0])
    unit, law = RepairCostLimit(shock_rate=2.0, mean_repair_cost=1.0, limit=limit), stats.ncx2(2, 2 * limit, scale=0.25)
    t = np.stack([law.ppf(1e-9), law.median(), law.isf(1e-30)])
    assert_allclose([unit.sf(t), unit.cdf(t), unit.pdf(t)], [law.sf(t), law.cdf(t), law.pdf(t)], rtol=1e-9)
    best = AgeReplacement(unit, failure_cost=3 * limit, planned_cost=limit / 2).optimize()
    assert_allclose(best.run_to_failure_cost_rate, (4 * limit + np.expm1(-limit)) / law.mean(), rtol=1e-9)
    assert best.status.tolist() == [Status.RUN_TO_FAILURE] + 4 * [Status.OK]


@pytest.mark.parametrize(
    "make",
    [
        lambda p: MinimalRepair(
            Weibull(shape=p[0], scale=1.0), repair_cost=p[1], replace_probability=p[2], max_repairs=2
        ),
        lambda p: RepairCostLimit(shock_rate=p[0], mean_repair_cost=p[2], limit=3 * p[1]),
    ],
)
def test_gradient_of_the_optimal_age(make):
    def age(p):
        return AgeReplacement(make(p), **COSTS).optimize().replace_at

    point = np.array([2.5, 0.4, 0.3])
    shifted = age(np.concatenate([point + 1e-5 * np.eye(3), point - 1e-5 * np.eye(3)]).T)
    assert_allclose(jax.jit(jax.grad(age))(point), (shifted[:3] - shifted[3:]) / 2e-5, rtol=1e-6)


def test_bad_values_are_named():
    with pytest.raises(ValueError, match="replace_probability must be between 0 and 1"):
        MinimalRepair(LIFE, repair_cost=1.0, replace_probability=1.2)
    with pytest.raises(ValueError, match="max_repairs must be a whole number"):
        MinimalRepair(LIFE, repair_cost=1.0, max_repairs=1.5)
    with pytest.raises(ValueError, match="repair costs would be left out"):
        Mixture([MinimalRepair(LIFE, repair_cost=1.0)], weights=[1.0])
