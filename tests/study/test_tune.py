"""`tune` against known minima and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize, minimize_scalar, rosen, rosen_der

import jaxrel
from jaxrel import Status, tune
from tests.reference import weibull_age


def test_age_policy_from_any_start_in_any_unit():
    def best(start, unit):
        policy = jaxrel.AgeReplacement(jaxrel.Weibull(shape=2.5, scale=unit), failure_cost=5.0, planned_cost=1.0)
        return tune(lambda p: policy.cost_rate(p["age"]), {"age": start * unit}, {"age": (0.0, 10 * unit)})

    units = np.array([1, 1e-6, 1e9, 1, 1, 1])
    found = jax.jit(jax.vmap(best))(np.array([1, 1, 1, 0, 0.01, 3]), units)
    exact = minimize_scalar(weibull_age.cost_rate, (0.1, 0.5, 1), args=(2.5, 1, 5, 1), tol=1e-10)
    np.testing.assert_array_equal(found.status, Status.OK)
    np.testing.assert_allclose(found.params["age"] / units, exact.x, rtol=1e-6)
    np.testing.assert_allclose(found.value * units, exact.fun, rtol=1e-7)


def test_curved_valley_with_and_without_active_bounds():
    def loss(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    start, highs = np.array([-1.2, 0.5, 0.3, -0.4]), np.array([np.inf, 0.8, 0.5])
    found = jax.vmap(lambda high: tune(loss, start, (None, high)))(highs)
    np.testing.assert_array_equal(found.status, Status.OK)
    for high, x in zip(highs, found.params, strict=True):
        options = {"ftol": 0, "gtol": 1e-11}
        exact = minimize(rosen, np.full(4, 0.4), jac=rosen_der, bounds=[(None, high)] * 4, options=options)
        np.testing.assert_allclose(x, exact.x, rtol=1e-6)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.2), optax.adam(0.1), optax.lbfgs()])
def test_pytree_with_partial_bounds(optimizer):
    def loss(p):
        return (p["a"] - 3) ** 2 + jnp.sum((p["b"][0] + 1) ** 2) + (p["b"][1] - 5) ** 2

    params, bounds = {"a": 0, "b": (np.ones(2), 1.0)}, {"a": (0, 2), "b": ((np.array([0, -np.inf]), None), None)}
    found = tune(loss, params, bounds, optimizer=optimizer)
    assert found.status == Status.OK
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found.params)), [2, 0, -1, 5], atol=1e-5)
    assert found.trace[0] == 33 and found.trace[found.steps] == found.value
    assert np.isnan(found.trace[found.steps + 1 :]).all()


@pytest.mark.parametrize("starts", [6, [-2.0]])
def test_starts_find_the_deeper_well_despite_nan(starts):
    found = tune(lambda x: jnp.where(x > 2, jnp.nan, (x**2 - 1) ** 2 + x / 2), 1.0, (-3, 3), starts=starts)
    assert found.status == Status.OK
    assert found.params == pytest.approx(np.roots([4, 0, -4, 0.5]).min(), rel=1e-7)


@pytest.mark.parametrize(
    ("loss", "status"),
    [
        (lambda x: jnp.log(-x), Status.INVALID_INPUT),
        (lambda x: jnp.where(x > 2, jnp.nan, -x), Status.NOT_CONVERGED),
        (lambda x: jnp.exp(-x), Status.NOT_CONVERGED),
        (lambda x: -((x - 1) ** 2), Status.NOT_CONVERGED),
    ],
    ids=["nan", "edge of nan", "plateau", "maximum"],
)
def test_no_minimum_is_not_ok(loss, status):
    assert tune(loss, 1.0).status == status


def test_bad_input_and_gradients_are_refused():
    for bounds, message in [({"b": (0, 1)}, "names b"), ({"a": (2, 3)}, "within"), ({"a": (3, 0)}, "at most")]:
        with pytest.raises(ValueError, match=message):
            tune(lambda p: p["a"], {"a": 1.0}, bounds)
    with pytest.raises(TypeError, match="tune has no gradient"):
        jax.grad(lambda target: tune(lambda x: (x - target) ** 2, 1.0).params)(2.0)
