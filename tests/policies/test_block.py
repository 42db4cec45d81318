import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import BlockReplacement, Exponential, Gamma, Mixture, Shifted, Status, Weibull

RENEWALS = np.arange(1, 200)[:, None]


def policy(life, failure_cost=10.0, discount_rate=0.0):
    return BlockReplacement(life, failure_cost=failure_cost, planned_cost=1.0, discount_rate=discount_rate)


def gamma_cost(shape, t, failure_cost, rate):
    failures = ((1 + rate) ** (-RENEWALS * shape) * stats.gamma(RENEWALS * shape).cdf((1 + rate) * t)).sum(0)
    return (failure_cost * failures + np.exp(-rate * t)) / (-np.expm1(-rate * t) / rate if rate else t)


def test_published_values_and_cases_without_an_optimum():
    best = policy(Gamma(shape=[3, 3, 3, 0.7], scale=1.0), [10, 10, 2, 10], [0, 0.1, 0, 0]).optimize()
    assert_allclose(best.replace_at, [0.968701679, 0.986050618, np.inf, np.inf], rtol=1e-8)
    assert_allclose(best.cost_rate, [1.80799064, 1.74262208, 2 / 3, 10 / 0.7], rtol=1e-8)
    assert best.status.tolist() == 2 * [Status.OK] + 2 * [Status.RUN_TO_FAILURE]


@pytest.mark.parametrize(("shape", "rate"), [(3.0, 0.0), (0.5, 0.2), (9.0, 1.0)])
def test_cost_and_marginal_cost_against_the_gamma_series(shape, rate):
    t, model = np.array([1e-4, 0.3, 2.0, 9.0, 45.0]), policy(Gamma(shape=shape, scale=1.0), 10.0, rate)
    assert_allclose(model.cost_rate(t), gamma_cost(shape, t, 10, rate), rtol=1e-8)
    density = stats.gamma(RENEWALS * shape).pdf(t).sum(0)
    assert_allclose(model.marginal_cost(t), 10 * density - rate, rtol=1e-7, atol=1e-9)


def test_no_point_of_a_dense_grid_beats_the_optimum():
    life = Weibull(shape=np.array([1.2, 2.0, 5.0, 10.0, 20.0])[:, None, None], scale=1.0)
    model = policy(life, np.array([1.3, 2.1, 2.6, 20.0, 1e6])[:, None], np.array([0.0, 0.3]))
    best = model.optimize()
    assert set(best.status.ravel().tolist()) == {Status.OK, Status.RUN_TO_FAILURE}
    costs = model.cost_rate(np.append(np.geomspace(1e-6, 8, 600), np.inf)[:, None, None, None])
    assert np.all(best.cost_rate <= costs.min(0) * (1 + 1e-9))
    assert_allclose(best.cost_rate, costs.min(0), rtol=3e-3)


def test_a_later_minimum_can_be_the_best():
    life = Mixture([Weibull(shape=8.0, scale=1.0), Weibull(shape=8.0, scale=4.0)], weights=[0.2, 0.8])
    model, t = policy(life, 5.0), np.linspace(0.1, 12, 250)
    costs, best = np.asarray(model.cost_rate(t)), model.optimize()
    minima = t[1:-1][(costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:])]
    assert minima[0] < 1 < best.replace_at and best.status == Status.OK
    assert_allclose(best.cost_rate, costs.min(), rtol=1e-3)


def test_a_failure_free_period():
    best = policy(Shifted(Exponential(rate=1.0), shift=2.0)).optimize()
    assert_allclose(best[:2], [2.0, 0.5], rtol=1e-9)
    assert best.status == Status.OK


def test_gradient_of_the_optimal_interval():
    def interval(p):
        return policy(Weibull(shape=p[0], scale=p[1]), p[2], p[3]).optimize().replace_at

    point = np.array([2.5, 2.0, 6.0, 0.1])
    differences = (interval((point + 1e-4 * np.eye(4)).T) - interval((point - 1e-4 * np.eye(4)).T)) / 2e-4
    assert_allclose(jax.jit(jax.grad(interval))(point), differences, rtol=1e-5)
