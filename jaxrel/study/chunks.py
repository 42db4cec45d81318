"""Evaluating one function at very many points: a chunk at a time, a thread a core."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

Arrays = Mapping[str, np.ndarray]

# A chunk aims to keep its largest array within a core's cache...
LARGEST_ARRAY_BYTES = 2**21
# ...and is made smaller if the compiler reports that it needs more memory than this.
CHUNK_MEMORY_BYTES = 2**27
# Dispatch costs nothing measurable beyond this size.
LARGEST_CHUNK = 2**14
_PROBE = 7919  # a prime that no model's own axis is likely to have


def core_count() -> int:
    """The cores that this process may use, which in a container is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class ChunkKernel:
    """A function compiled for exactly `size` points."""

    size: int
    compiled: jax.stages.Compiled
    fixed: Arrays

    @property
    def memory(self) -> int:
        """Bytes of scratch and output for one call, as the compiler measured them (0 if it does not say)."""
        analysis = self.compiled.memory_analysis()
        return 0 if analysis is None else analysis.temp_size_in_bytes + analysis.output_size_in_bytes

    def __call__(self, points: Arrays, count: int) -> dict[str, np.ndarray]:
        # A short chunk repeats its last point: a valid input, and no second compilation.
        if count < self.size:
            points = {name: np.pad(x, (0, self.size - count), mode="edge") for name, x in points.items()}
        return {name: np.asarray(x)[:count] for name, x in self.compiled(points, self.fixed).items()}


def compile_kernel(
    function: Callable[[Arrays, Arrays], Any],
    point: Arrays,
    fixed: Arrays,
    *,
    count: int,
    workers: int,
    size: int | None = None,
) -> ChunkKernel:
    """Compile the jitted `function(point, fixed)` for chunks out of `count` points like `point`.

    Without a `size`, the traced program suggests one and the compiled one's memory confirms it, so that
    nearly every function compiles once.
    """

    def compile_for(size: int) -> ChunkKernel:
        points = {name: jax.ShapeDtypeStruct((size,), x.dtype) for name, x in point.items()}
        batched = jax.jit(jax.vmap(function, in_axes=(0, None), axis_size=size))
        return ChunkKernel(size, batched.lower(points, fixed).compile(), fixed)

    if size is not None:
        return compile_for(min(size, count))
    # Work that all points share does not grow with the chunk, so only arrays with the probe's axis count.
    probe = {name: jax.ShapeDtypeStruct((_PROBE,), x.dtype) for name, x in point.items()}
    traced = jax.make_jaxpr(jax.vmap(function, in_axes=(0, None), axis_size=_PROBE))(probe, fixed)
    largest = max([1, *(size // _PROBE for size in _array_bytes(traced.jaxpr) if size % _PROBE == 0)])
    size = max(1, min(LARGEST_ARRAY_BYTES // largest, LARGEST_CHUNK, math.ceil(count / workers)))
    kernel = compile_for(size)
    if kernel.memory > CHUNK_MEMORY_BYTES and size > 1:
        kernel = compile_for(max(1, size * CHUNK_MEMORY_BYTES // kernel.memory))
    return kernel


def _array_bytes(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            if isinstance(variable.aval, jax.core.ShapedArray):
                yield variable.aval.size * variable.aval.dtype.itemsize
        for inner in jaxprs_in_params(equation.params):
            yield from _array_bytes(inner)


def for_each_chunk(task: Callable[[int, int], None], *, count: int, size: int, workers: int) -> None:
    """Call `task(start, stop)` for each chunk of range(count). An error or Ctrl-C stops every thread."""
    starts = iter(range(0, count, size))
    lock = threading.Lock()
    stopped = threading.Event()

    def work() -> None:
        while not stopped.is_set():
            with lock:
                start = next(starts, None)
            if start is None:
                return
            task(start, min(start + size, count))

    with ThreadPoolExecutor(workers) as pool:
        try:
            for future in as_completed([pool.submit(work) for _ in range(workers)]):
                future.result()
        finally:
            stopped.set()
