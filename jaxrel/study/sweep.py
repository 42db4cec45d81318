"""A function of one point, evaluated over a grid of named axes."""

import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from rich.console import Console
from rich.progress import Progress

from jaxrel.study.chunks import Arrays, ChunkKernel, compile_kernel, core_count, for_each_chunk
from jaxrel.study.grid import Grid
from jaxrel.study.outputs import OutputAxes, Results, named_arrays


def sweep(
    function: Callable[..., Any],
    axes: Mapping[str, Any],
    *,
    fixed: Mapping[str, Any] | None = None,
    static: Collection[str] = (),
    output_axes: OutputAxes | None = None,
    dtype: DTypeLike = "float64",
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Evaluate `function(**point)` at every combination of the axes' values.

    Args:
        function: A JAX function of one point. It returns an array (named "value"), or a dict, NamedTuple
            or Module of arrays.
        axes: The values of each swept argument. Numbers are traced; anything else is static.
        fixed: Arguments that are the same at every point.
        static: Numeric arguments that the function needs as Python numbers, such as counts that set an
            array's shape. Each combination of static values compiles once.
        output_axes: Names and labels for the outputs' own dimensions, as `{"cost": {"k": range(11)}}`.
        dtype: "float64" or "float32". It holds for this call only, whatever JAX's global setting.
        chunk_size: Points a call. By default it follows from the memory that the function needs.
        workers: Threads. By default one a core.
        progress: Whether to draw a bar on standard error. By default, if that is a terminal.

    Returns:
        A Dataset with one dimension an axis and one variable an output.

    Example:
        >>> area = sweep(lambda width, height: width * height, {"width": [1.0, 2.0], "height": [3.0, 4.0]})
        >>> float(area["value"].sel(width=2.0, height=3.0))
        6.0
    """
    real = np.dtype(dtype)
    fixed = dict(fixed or {})
    _check_options(axes, fixed, static, real, chunk_size=chunk_size, workers=workers)
    grid = Grid.from_axes(axes, static)
    workers = workers or core_count()
    constants = {name: value for name, value in fixed.items() if name in static or not _is_numeric(value)}
    shared = _cast({name: value for name, value in fixed.items() if name not in constants}, real)
    first_point = {name: values[0] for name, values in _cast(grid.points(0, 1)[0], real).items()}
    use_x64 = real == np.float64

    bar = Progress(
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not (sys.stderr.isatty() if progress is None else progress),
    )
    task = bar.add_task(f"{grid.size:,} points", total=grid.size)

    def evaluate(kernel: ChunkKernel, results: Results, first_index: int, start: int, stop: int) -> None:
        points, offsets = grid.points(start, stop)
        with jax.enable_x64(use_x64):  # The setting belongs to a thread.
            results.store(first_index + offsets, kernel(_cast(points, real), stop - start))
        bar.advance(task, stop - start)

    with jax.enable_x64(use_x64), bar:
        cases = [(values, index, _at_point(function, constants | values)) for values, index in grid.cases()]
        outputs = [jax.eval_shape(at_point, first_point, shared) for *_, at_point in cases]
        results = Results(grid, outputs[0], output_axes or {})
        for (values, *_), output in zip(cases, outputs, strict=True):
            if not results.accepts(output):
                raise ValueError(
                    f"the outputs at {values} differ in name, shape or type from those at {cases[0][0]}; "
                    "make them alike, or sweep these values one at a time"
                )
        for _, index, at_point in cases:
            kernel = compile_kernel(
                at_point, first_point, shared, count=grid.case_size, workers=workers, size=chunk_size
            )
            evaluate_chunk = partial(evaluate, kernel, results, index)
            for_each_chunk(evaluate_chunk, count=grid.case_size, size=kernel.size, workers=workers)
    return results.dataset


def _at_point(function: Callable[..., Any], constants: Mapping[str, Any]) -> Callable[[Arrays, Arrays], Any]:
    # Jitted, so that finding shapes, sizing chunks and batching all share one trace of the function.
    @jax.jit
    def at_point(point: Arrays, shared: Arrays) -> OrderedDict[str, jax.Array]:
        result = function(**constants, **shared, **point)
        # JAX sorts a plain dict's keys, and columns should come in their author's order.
        return OrderedDict(named_arrays(OrderedDict(result) if type(result) is dict else result))

    return at_point


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return any(jax.dtypes.issubdtype(value.dtype, kind) for kind in (np.integer, np.floating))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _cast(values: Mapping[str, Any], real: np.dtype) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    if real == np.float32:
        for name, x in arrays.items():
            # JAX would wrap these around without a word.
            if x.dtype.kind in "iu" and np.any(x != x.astype(np.int32)):
                raise ValueError(f"{name} holds integers too large for 32 bits; give them as floats")
    return {name: x.astype(real, copy=False) if x.dtype.kind == "f" else x for name, x in arrays.items()}


def _check_options(
    axes: Collection[str], fixed: Collection[str], static: Collection[str], real: np.dtype, **counts: Any
) -> None:
    if real not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {real}")
    if both := sorted(set(axes) & set(fixed)):
        raise ValueError(f"{both[0]} is both swept and fixed")
    if isinstance(static, str):
        raise ValueError(f"static must be a list of names, such as [{static!r}]")
    if unknown := sorted(set(static) - set(axes) - set(fixed)):
        raise ValueError(f"static names {unknown[0]}, which is neither swept nor fixed")
    for name, count in counts.items():
        if count is not None and (not isinstance(count, int | np.integer) or count < 1):
            raise ValueError(f"{name} must be a whole number of at least 1, got {count}")
