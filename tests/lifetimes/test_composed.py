import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.integrate import quad

from jaxrel import CompetingRisks, CustomLifetime, Exponential, Gamma, LogLogistic, Mixture, Shifted, Weibull

T = np.array([0.0, 0.3, 1.1, 2.5, 5.0])
EARLY, LATE = stats.weibull_min(0.7, scale=2.0), stats.weibull_min(6.0, scale=3.0)
PARTS = [Weibull(shape=0.7, scale=2.0), Weibull(shape=6.0, scale=3.0)]
LAWS = {
    "shifted": (Shifted(PARTS[0], shift=1.0), lambda t: EARLY.sf(t - 1)),
    "competing": (CompetingRisks(PARTS), lambda t: EARLY.sf(t) * LATE.sf(t)),
    "mixture": (Mixture(PARTS, weights=[0.3, 0.7]), lambda t: 0.3 * EARLY.sf(t) + 0.7 * LATE.sf(t)),
    "residual": (PARTS[1].residual(2.0), lambda t: LATE.sf(t + 2) / LATE.sf(2)),
    "residual of new": (PARTS[0].residual(0.0), EARLY.sf),
    "equilibrium": (PARTS[0].equilibrium(), lambda t: special.gammaincc(1 / 0.7, (t / 2) ** 0.7)),
    "custom": (
        CustomLifetime(lambda t, rate: rate * t + 2 * jnp.maximum(t - 1, 0), rate=0.2),
        lambda t: np.exp(-0.2 * t - 2 * np.maximum(t - 1, 0)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_everything_follows_from_survival(name):
    life, survival = LAWS[name]
    assert_allclose(life.sf(T), survival(T), rtol=1e-9)
    assert_allclose(life.pdf(T[1:4]), (survival(T[1:4] - 1e-6) - survival(T[1:4] + 1e-6)) / 2e-6, rtol=1e-6)
    assert_allclose(survival(np.asarray(life.quantile([0.01, 0.5, 0.999]))), [0.99, 0.5, 0.001], rtol=1e-9)
    pieces = [(0, 1), (1, 5), (5, 50), (50, 2000)]
    mean, second = (sum(quad(lambda t, n=n: n * t ** (n - 1) * survival(t), *p)[0] for p in pieces) for n in (1, 2))
    assert_allclose([life.mean(), life.variance()], [mean, second - mean**2], rtol=1e-7)


def test_a_unit_far_past_its_mean_life():
    t = np.array([1e-16, 1e-10, 1e-7])
    life = Weibull(shape=3.0, scale=1.0).residual(1000.0)
    assert_allclose(life.cumulative_hazard(t), 3e6 * t + 3e3 * t**2, rtol=1e-10)
    assert_allclose(life.mean(), 1 / 3e6, rtol=1e-8)
    assert_allclose(life.quantile(0.5), np.log(2) / 3e6, rtol=1e-8)
    with mpmath.workdps(30):
        expected = mpmath.gammainc(3, 5001) / mpmath.gammainc(3, 5000)
    assert_allclose(Gamma(shape=3.0, scale=1.0).residual(5000.0).sf(1.0), float(expected), rtol=1e-10)


def test_equilibrium_tails():
    life, t = Weibull(shape=2.0, scale=1.0).equilibrium(), np.array([1e-12, 1.0, 26.2])
    assert_allclose(life.sf(t), special.erfc(t), rtol=1e-9)
    assert_allclose(life.cdf(t), special.erf(t), rtol=1e-10)
    assert_allclose(life.hazard(100.0), 2 / np.sqrt(np.pi) / special.erfcx(100.0), rtol=1e-7)


def test_residual_mean_of_a_barely_integrable_tail():
    law = stats.fisk(1.05)
    expected = (law.mean() - quad(law.sf, 0, 2)[0]) / law.sf(2)
    assert_allclose(LogLogistic(shape=[1.05, 0.9], scale=1.0).residual(2.0).mean(), [expected, np.inf], rtol=1e-8)


def test_gradients_reach_every_parameter():
    def survival(p):
        wear = Shifted(Weibull(shape=p[0], scale=p[1]), shift=p[2])
        mixed = Mixture([wear, Exponential(rate=p[3]).equilibrium()], weights=[p[4], 1 - p[4]])
        return mixed.residual(p[5]).sf(np.array([0.0, 0.1, 1.5]))

    def expected(p):
        def whole(t):
            return p[4] * stats.weibull_min(p[0], p[2], p[1]).sf(t) + (1 - p[4]) * np.exp(-p[3] * t)

        return whole(p[5] + np.array([0.0, 0.1, 1.5])) / whole(p[5])

    point = np.array([2.5, 2.0, 0.6, 0.4, 0.3, 0.2])
    differences = [(expected(point + h) - expected(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    assert_allclose(jax.jit(jax.jacrev(survival))(point), np.transpose(differences), atol=1e-8)


def test_a_quantile_is_differentiated_implicitly():
    def median(b):
        return CustomLifetime(lambda t: b * t**2).quantile(0.5)

    assert_allclose(jax.jit(jax.grad(jax.grad(median)))(2.0), 0.75 * np.sqrt(np.log(2)) * 2**-2.5, rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mixture(PARTS, weights=[0.5, 0.6]), "sum of weights must be 1, got 1.1"),
        (lambda: Mixture(PARTS, weights=[1.0]), "one entry for each of the 2"),
        (lambda: CompetingRisks([]), "one or more lifetimes"),
        (lambda: PARTS[0].residual(-1.0), "age must be"),
        (lambda: LogLogistic(shape=0.9, scale=1.0).equilibrium(), "mean life must be finite"),
        (lambda: CustomLifetime(lambda t: t + 1), "at age 0 must be 0"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
