"""Each kernel's worst relative error in float32, with x64 off, against its own float64 result.

There are 48 parameter sets: shapes from 1.5 to 5, time units from 1e-3 to 1e6, cost ratios of 4 and 20, with and
without discounting. A set is flagged if it holds a NaN or a failure status. The error is over all unflagged values.
"""

from typing import Any

import numpy as np

from .harness import in_fresh_process
from .report import Report, Target

TOLERANCE = 1e-3


def compare(single: Any, double: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter set, its largest unflagged error and whether the float32 result flags itself."""
    from jaxrel import Status

    def flagged(answer: Any) -> np.ndarray:
        return np.isnan(answer.values).any(axis=1) | (answer.status >= Status.INVALID_INPUT)

    if flagged(double).any():
        raise RuntimeError(f"the float64 reference failed at the points {np.flatnonzero(flagged(double))}")
    # Probabilities under 1e-30 are close to float32's underflow.
    size = np.maximum(np.abs(double.values), np.maximum(double.floor, 1e-30)[:, None])
    with np.errstate(invalid="ignore"):
        errors = np.where(single.values == double.values, 0, np.abs(single.values - double.values) / size)
    trusted = ~np.isnan(single.values) & (single.status < Status.INVALID_INPUT)[:, None]
    return np.where(trusted, np.nan_to_num(errors, nan=np.inf, posinf=np.inf), 0).max(axis=1), flagged(single)


def target(name: str) -> Target:
    from .float32_cases import solve

    errors, flagged = compare(solve(name, np.float32), solve(name, np.float64))
    worst = errors.max()
    measured = f"{worst:.1e}, {flagged.sum()} of {flagged.size} flagged"
    return Target(name, measured, f"{TOLERANCE:.0e}, some unflagged", bool(worst <= TOLERANCE and not flagged.all()))


def _targets() -> list[Target]:
    from .float32_cases import CASES

    return [target(name) for name in CASES]


def run() -> Report:
    return Report(in_fresh_process(_targets))
