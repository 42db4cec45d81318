import subprocess
import sys
import threading
import tracemalloc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.core.status import Status
from jaxrel.study import chunks
from jaxrel.study.rows import to_rows
from jaxrel.study.sweep import sweep

X, Y = np.linspace(1, 2, 7), np.array([3.0, -1.0, 5.0])


class Pair(NamedTuple):
    total: jax.Array
    difference: jax.Array


class PairModule(eqx.Module):
    total: jax.Array
    difference: jax.Array


@pytest.fixture
def compiled_sizes(monkeypatch):
    """The chunk size of each compilation."""
    sizes, kernel = [], chunks.ChunkKernel
    monkeypatch.setattr(chunks, "ChunkKernel", lambda size, *rest: sizes.append(size) or kernel(size, *rest))
    return sizes


@pytest.mark.parametrize("chunk_size", [None, 1, 4, 1000])
def test_every_point_lands_under_its_labels(chunk_size, compiled_sizes):
    result = sweep(lambda y, x: x - 10 * y, {"x": X, "y": Y}, chunk_size=chunk_size)["value"]
    assert result.dims == ("x", "y")
    np.testing.assert_array_equal(result["y"], Y)
    np.testing.assert_allclose(result, X[:, None] - 10 * Y, rtol=1e-15)
    assert len(compiled_sizes) == 1


@pytest.mark.parametrize("container", [dict, Pair, PairModule])
def test_outputs_keep_their_names_and_order(container):
    result = sweep(lambda x, y: container(total=x + y, difference=x - y), {"x": X, "y": Y})
    assert list(result) == ["total", "difference"]
    np.testing.assert_array_equal(result["difference"], X[:, None] - Y)


def test_static_axis_is_traced_and_compiled_once_a_value(compiled_sizes):
    traced = []

    def function(x, kind, y, terms):
        traced.append((kind, terms))
        return getattr(jnp, kind)(x) * y * jnp.arange(terms).sum()

    axes = {"x": X, "kind": ["sin", "cos"], "y": Y, "terms": [2, 3]}
    result = sweep(function, axes, static=["terms"], chunk_size=4)["value"]
    assert traced == [("sin", 2), ("sin", 3), ("cos", 2), ("cos", 3)]
    assert compiled_sizes == [4] * 4
    np.testing.assert_allclose(result.sel(kind="cos", terms=2), np.cos(X)[:, None] * Y, rtol=1e-14)
    np.testing.assert_allclose(result.sel(kind="sin", terms=3), 3 * np.sin(X)[:, None] * Y, rtol=1e-14)


def test_outputs_own_axes_are_named_and_labelled():
    def function(x, k):
        return {"cost": x * k, "best": x, "pair": jnp.stack([x, -x])}

    result = sweep(function, {"x": X}, fixed={"k": np.array([2, 5])}, output_axes={"cost": {"k": [2, 5]}})
    np.testing.assert_array_equal(result["cost"].sel(k=5), 5 * X)
    assert result["best"].dims == ("x",)
    assert result["pair"].dims == ("x", "pair_axis_0")


def test_no_axes_is_one_point():
    assert sweep(lambda x: 2 * x, {}, fixed={"x": 4.0})["value"].item() == 8.0


def test_status_is_named_in_rows():
    result = sweep(lambda x: {"status": jnp.where(x > 0, int(Status.OK), int(Status.INACCURATE))}, {"x": Y})
    assert list(to_rows(result)["status"]) == ["ok", "inaccurate", "ok"]


def test_float32_on_request():
    assert sweep(lambda x: x * jnp.ones(()), {"x": X}, dtype="float32")["value"].dtype == np.float32


def test_float64_in_a_float32_process_and_a_light_import():
    program = """
import sys, jax, jaxrel
assert not {"xarray", "pandas", "matplotlib", "dask"} & set(sys.modules)
jax.config.update("jax_enable_x64", False)
result = jaxrel.sweep(lambda x: x - 1, {"x": [1 + 2.0**-40] * 8}, chunk_size=2, workers=2)["value"]
assert (result == 2.0**-40).all() and not jax.config.jax_enable_x64
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_grid_is_never_held_whole():
    axes = {name: np.linspace(0, 1, 160) for name in "xyz"}
    tracemalloc.start()
    result = sweep(lambda x, y, z: x + y > z, axes, workers=2)["value"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * result.size  # One float64 input over the grid would take this much.


def test_chunks_shrink_to_the_measured_memory(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_MEMORY_BYTES", 2**19)
    function = jax.jit(lambda point, _: jnp.fft.rfft(point["x"] * jnp.arange(4096.0)).real.max())
    kernel = chunks.compile_kernel(function, {"x": np.float64(1)}, {}, count=10**6, workers=2)
    assert 2**17 < kernel.memory < 2**19 * 1.2


def test_workers_run_side_by_side_and_an_error_surfaces():
    both_started = threading.Barrier(2, timeout=60)

    def task(start, stop):
        both_started.wait()
        raise RuntimeError(f"chunk of {stop - start}")

    with pytest.raises(RuntimeError, match="chunk of 5"):
        chunks.for_each_chunk(task, count=100, size=5, workers=2)


def test_progress_goes_to_standard_error(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    sweep(lambda x: x, {"x": X}, progress=True)
    captured = capsys.readouterr()
    assert "7 points" in captured.err and not captured.out


@pytest.mark.parametrize(
    ("function", "axes", "options", "message"),
    [
        (lambda x: x, {"x": []}, {}, "axis x must be a non-empty list"),
        (lambda x: x, {"x": 1.0}, {}, "axis x must be a non-empty list"),
        (lambda x: x, {"x": X}, {"fixed": {"x": 1.0}}, "x is both swept and fixed"),
        (lambda x: x, {"x": X}, {"chunk_size": 0}, "chunk_size"),
        (lambda x: x, {"x": [2**40]}, {"dtype": "float32"}, "too large"),
        (lambda x: {"x": x}, {"x": X}, {}, "both an axis and an output"),
        (lambda x: x * Y, {"x": X}, {"output_axes": {"value": {"k": [1]}}}, "3 values but 1 labels"),
        (lambda n: jnp.ones(n), {"n": [1, 2]}, {"static": ["n"]}, "differ in name, shape or type"),
        (lambda x, y, z: x, dict.fromkeys("xyz", np.arange(1e5)), {}, "1,000,000,000,000,000 points"),
    ],
)
def test_refusals(function, axes, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(function, axes, **options)
