"""Each kernel's time on one core, beside the time of its exp, log and FFT work alone.

The work is counted by running one typical parameter set of the kernel's benchmark, and priced at XLA's own speed
on arrays that fit the cache. It is the floor of the method used, not of every possible method. The decision
process is left out: its loop holds only sums, products and maxima, and no such work.
"""

import os
from functools import partial
from typing import Any

import numpy as np

from . import fleet, obsolescence, renewal
from .harness import import_jaxrel, in_fresh_process, warm_seconds
from .report import Report, Target, duration

KERNELS = {
    "Renewal curve": 512,
    "Optimal age": 65_536,
    "Block optimum": 512,
    "K strategies, 10 units": 512,
    "Fleet history": 1_024,
}


def run() -> Report:
    return Report([in_fresh_process(_distance, name) for name in KERNELS])


def _kernel(jaxrel: Any, name: str, shape: Any) -> Any:
    if name == "Renewal curve":
        return jaxrel.renewal_function(jaxrel.Weibull(shape=shape[..., None], scale=1.0), renewal.TIMES)
    life, costs = jaxrel.Weibull(shape=shape, scale=1.0), {"failure_cost": 10.0, "planned_cost": 1.0}
    if name == "Optimal age":
        return jaxrel.AgeReplacement(life, **costs, discount_rate=0.1).optimize().replace_at
    if name == "Block optimum":
        return jaxrel.BlockReplacement(life, **costs).optimize().replace_at
    lives = obsolescence.PAPER[:, None] * shape / 3
    return obsolescence.model(jaxrel, 10, lives, obsolescence.COSTS).costs(obsolescence.HORIZON)


def _prices() -> np.ndarray:
    import jax
    import jax.numpy as jnp

    x = jnp.full((8, 1024), 0.7)

    def seconds(step: Any) -> float:
        repeated = jax.jit(lambda x: jax.lax.fori_loop(0, 200, lambda _, x: step(x), x))
        return warm_seconds(lambda: repeated(x), 0.3) / 200 / x.size

    there_and_back = seconds(lambda x: jnp.fft.irfft(jnp.fft.rfft(x)))
    return np.array([seconds(lambda x: jnp.exp(-x)), seconds(lambda x: jnp.log(x + 1)), there_and_back / 2 / 10])


def _distance(name: str) -> Target:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jaxrel, count = import_jaxrel(), KERNELS[name]
    from .counting import count_work

    if name == "Fleet history":
        call = partial(fleet.simulator({}), count)
        work = count_work(call) / count
    else:
        call = partial(_kernel, jaxrel, name, np.linspace(2.7, 3.3, count))
        work = count_work(partial(_kernel, jaxrel, name), np.array([3.0]))
    floor, taken = work @ _prices(), warm_seconds(call, 0.5) / count
    counts = "{:,.0f} exp, {:,.0f} log, {:,.0f} n log n of FFT".format(*work)
    return Target(
        f"{name}: {counts}",
        f"{duration(taken)}, {taken / floor:.1f} times the floor of {duration(floor)}",
        "none",
        None,
    )
