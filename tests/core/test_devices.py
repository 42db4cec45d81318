import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel.core import devices
from jaxrel.core.batching import Table


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(devices, "core_count", lambda: 3)


@pytest.mark.parametrize("double", [True, False])
def test_an_uneven_batch_is_split_and_joined(double):
    rng, seen = np.random.default_rng(0), []
    model, t = (rng.random((301, 1)), Table(rng.random((1, 4, 301)), rank=1), 2.0), rng.random((5, 301, 1))

    def function(model, t):
        seen.append(model[0].shape)
        return jax.numpy.asarray(model[0] * t * model[2])[..., None] + model[1].values

    with jax.enable_x64(double):
        joined = devices.across_cores(function, model, t)
        assert seen == 3 * [(101, 1)]
        assert joined.dtype == (np.float64 if double else np.float32)
        assert np.array_equal(joined, function(model, t))


def test_a_split_call_agrees_with_a_jitted_one():
    def optimum(shape):
        return jaxrel.AgeReplacement(
            jaxrel.Weibull(shape=shape, scale=2.0), failure_cost=[3.0, 9.0], planned_cost=1.0
        ).optimize()

    shapes = np.linspace(0.8, 5, 500)[:, None]
    assert_allclose(optimum(shapes), jax.jit(optimum)(shapes), rtol=1e-12)
