import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.integrate import quad_vec

from jaxrel import Exponential, Gamma, LogLogistic, OrderStatistics, Weibull

LIFE, LAW = Weibull(shape=2.5, scale=3.0), stats.weibull_min(2.5, scale=3.0)


@pytest.mark.parametrize("units", [1, 7, 10_000])
def test_identical_units_against_the_beta_law(units):
    order, t, k = OrderStatistics(LIFE, units=units), np.array([0.0, 0.05, 2.0, 6.0]), np.arange(1, units + 1)
    beta, failed = stats.beta(k, units + 1 - k), LAW.cdf(t)[:, None]
    assert_allclose(order.cdf(t), beta.cdf(failed), rtol=1e-9, atol=1e-280)
    assert_allclose(order.sf(t), beta.sf(failed), rtol=1e-9, atol=1e-280)
    assert_allclose(order.pdf(t), beta.pdf(failed) * LAW.pdf(t)[:, None], rtol=1e-9, atol=1e-280)


@pytest.mark.parametrize("units", [1, 10, 10_000])
def test_exponential_spacings_are_all_alike(units):
    order = OrderStatistics(Exponential(rate=1e-6), units=units)
    assert_allclose(order.normalized_spacings(), 1e6, rtol=1e-8)
    assert_allclose(order.mean(), 1e6 * np.cumsum(1 / np.arange(units, 0, -1)), rtol=1e-8)


def test_truncated_means_and_their_gradient():
    k = np.arange(1, 301)
    expected = quad_vec(lambda t: special.betaincc(k, 301 - k, LAW.cdf(t)), 0, 2.5, epsrel=1e-11)[0]
    order = OrderStatistics(LIFE, units=300)
    mean, slope = jax.jvp(order.mean, (2.5,), (1.0,))
    assert_allclose(mean, expected, rtol=1e-8)
    assert_allclose(slope, order.sf(2.5), atol=1e-7)


def test_a_heavy_tail():
    k = np.arange(1, 6)
    for shape in (1.05, 0.8):
        exact = special.beta(k + 1 / shape, 6 - k - 1 / shape) / special.beta(k, 6 - k)
        mean = OrderStatistics(LogLogistic(shape=shape, scale=1.0), units=5).mean()
        assert_allclose(mean, np.where(6 - k > 1 / shape, exact, np.inf), rtol=1e-7)


@pytest.mark.parametrize("units", [6, 300])
def test_unlike_units_against_scipys_poisson_binomial(units):
    ages = np.linspace(0, 5, units)
    order = OrderStatistics(LIFE, ages=ages)

    def cdf(t):
        return stats.poisson_binom(1 - LAW.sf(ages + t) / LAW.sf(ages)).sf(np.arange(units))

    assert_allclose(order.cdf(0.8), cdf(0.8), atol=1e-13)
    assert_allclose(order.pdf(0.8), (cdf(0.800001) - cdf(0.799999)) / 2e-6, atol=1e-7)
    assert_allclose(order.mean().sum(), LIFE.residual(ages).mean().sum(), rtol=1e-8)


def test_a_list_of_mixed_families():
    order = OrderStatistics([Exponential(rate=1.0), Gamma(shape=1.0, scale=0.5), Exponential(rate=[3.0, 4.0])])
    assert_allclose(order.mean()[:, 0], [1 / 6, 1 / 7], rtol=1e-9)
    assert_allclose(order.mean().sum(-1), [1.5 + 1 / 3, 1.75], rtol=1e-9)
