import subprocess
import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxrel


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, jax, jaxrel;"
        "assert not {'xarray', 'pandas', 'matplotlib', 'dask', 'scipy.stats'} & set(sys.modules);"
        "assert not jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_parameters_and_times_broadcast_in_any_arrangement():
    shape, scale = np.array([1.0, 2.0, 3.0])[:, None], np.array([2.0, 5.0])[:, None, None, None]
    for t in (np.arange(1.0, 5.0), np.linspace(0.1, 9, 60).reshape(5, 3, 4), np.zeros(0)):
        assert_allclose(jaxrel.Weibull(shape=shape, scale=scale).sf(t), np.exp(-((t / scale) ** shape)), rtol=1e-9)


def test_new_values_do_not_recompile(caplog):
    def optimize(shape, cost):
        return jaxrel.AgeReplacement(jaxrel.Weibull(shape=shape, scale=1), failure_cost=cost, planned_cost=1).optimize()

    optimize(2.0, 5.0)
    with jax.log_compiles():
        optimize(3, 7.5)
    assert "Compiling" not in caplog.text
