import numpy as np
from numpy.testing import assert_allclose

from jaxrel import AgeReplacement, BlockReplacement, Gamma, LogNormal, MinimalRepair, RepairCostLimit, Weibull

RATES = np.array([0.0, 0.2])
GAMMA = Gamma(shape=3.0, scale=1.0)
ENDLESS = np.array([1 / 3, 0.2 / (1.2**3 - 1)])  # running to failure, for each unit of failure cost


def test_the_age_conditions_of_example_6_1():
    cost = np.array([[10.0], [1.4]])
    diagnosis = AgeReplacement(GAMMA, failure_cost=cost, planned_cost=1.0, discount_rate=RATES).diagnose()
    assert_allclose([diagnosis.benefit, diagnosis.threshold], [cost - 1 - RATES, cost * ENDLESS], rtol=1e-8)
    assert diagnosis.guaranteed.tolist() == [[True, True], [False, False]]
    assert "guaranteed" in diagnosis.explain((0, 1)) and "Theorem 5.6" in diagnosis.explain((0, 1))
    assert diagnosis.explain((1, 0)).startswith("No finite optimum exists")


def test_the_block_conditions_of_example_6_1():
    diagnosis = BlockReplacement(GAMMA, failure_cost=10.0, planned_cost=1.0, discount_rate=RATES).diagnose()
    assert_allclose(diagnosis.benefit, [10 * (1 - 12 / 18), 10 / 3 - 0.2], rtol=1e-8)
    assert_allclose(diagnosis.threshold, [1, 10 * ENDLESS[1]], rtol=1e-8)
    assert not diagnosis.marginal_cost_rises.any(), "this renewal density overshoots its limit"
    assert "Theorem 5.5" in str(diagnosis) and "Theorem 5.7" in str(diagnosis)


def test_the_block_condition_of_example_6_2():
    unit = MinimalRepair(Weibull(shape=2.0, scale=1.0), repair_cost=0.4, replace_probability=[0.3, 0.0])
    diagnosis = BlockReplacement(unit, failure_cost=5.0, planned_cost=1.0).diagnose()
    assert_allclose(diagnosis.benefit[0], (0.4 * 0.7 / 0.3 + 5) * (1 - 2 / np.pi), rtol=1e-8)
    assert diagnosis.guaranteed.all()


def test_the_condition_of_example_6_5():
    edge = (7 * 2 + (5 + np.exp(-6)) / 2) / 6
    unit = RepairCostLimit(shock_rate=2.0, mean_repair_cost=0.5, limit=3.0)
    diagnosis = AgeReplacement(unit, failure_cost=[0.999 * edge, 1.001 * edge], planned_cost=2.0).diagnose()
    assert diagnosis.guaranteed.tolist() == [False, True]


def test_a_humped_hazard_leaves_the_question_open():
    diagnosis = AgeReplacement(LogNormal(mu=0.0, sigma=0.5), failure_cost=10.0, planned_cost=1.0).diagnose()
    assert not diagnosis.guaranteed and not diagnosis.ruled_out
    assert "may still exist" in str(diagnosis)
