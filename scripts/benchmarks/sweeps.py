"""Optimal ages over shape x failure cost x discount rate, with all of `optimize`'s outputs.

Times are warm, and include tracing the function anew for each sweep. The bare kernel is one jitted `optimize` on
the same million points; it and `sweep` are compared on one core. The error is against the bare kernel.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Workload, import_jaxrel, measure
from .report import Contender, Report, Target, megabytes


def run() -> Report:
    bare = measure(bare_kernel)

    def contender(name: str, *settings: Any) -> Contender:
        measured = measure(with_sweep, *settings)
        return Contender(name, measured, float(np.max(np.abs(measured.answers / bare.answers - 1))))

    one, every = contender("sweep, one core", 100, False, True), contender("sweep", 100, False, False)
    small, large = contender("sweep to a store", 100, True, False), contender("the same", 1_000, True, False)
    overhead = one.measurement.seconds_per_item / bare.seconds_per_item
    growth = large.measurement.seconds_per_item / small.measurement.seconds_per_item
    cores, peak = one.measurement.seconds_per_item / every.measurement.seconds_per_item, large.measurement.peak_bytes
    targets = [
        Target("Peak memory for 10^7 points to a store", megabytes(peak), "1,000 MB", peak < 1e9),
        Target("Time a point, 10^7 over 10^6", f"{growth:.2f} times", "1.15 times at most", growth <= 1.15),
        Target("sweep over the bare kernel", f"{overhead:.2f} times", "1.2 times at most", overhead <= 1.2),
        Target("Every core against one", f"{cores:.2f} times", "none", True),
    ]
    return Report(targets, [Contender("bare kernel, one core", bare, 0.0), one, every, small, large], "point")


def _axes(shapes: int) -> dict[str, np.ndarray]:
    return {
        "shape": np.linspace(1.5, 6.45, shapes),
        "failure_cost": np.geomspace(2, 100, 100),
        "discount_rate": np.linspace(0, 1.98, 100),
    }


def _optimum(one_core: bool) -> Any:
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jaxrel = import_jaxrel()

    def optimum(shape: Any, **costs: Any) -> Any:
        return jaxrel.AgeReplacement(jaxrel.Weibull(shape=shape, scale=1.0), planned_cost=1.0, **costs).optimize()

    return optimum


def bare_kernel() -> Workload:
    optimum, axes = _optimum(one_core=True), _axes(100)
    points = dict(zip(axes, np.ix_(*axes.values()), strict=True))
    return Workload(lambda: np.asarray(optimum(**points).replace_at)[[0, -1]], 10**6)


def with_sweep(shapes: int, to_store: bool, one_core: bool) -> Workload:
    optimum = _optimum(one_core)
    sweep = import_jaxrel().sweep

    def ages() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            results = sweep(optimum, _axes(shapes), store=Path(folder) / "ages.zarr" if to_store else None)
            return np.asarray(results["replace_at"][[0, -1]])

    return Workload(ages, shapes * 10**4)
