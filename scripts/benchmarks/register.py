"""`jaxrel plan` on simulated registers, from a CSV file to a CSV plan, as a whole process that compiles afresh.

A covariate and two cost columns give almost every asset its own law and optimum. About 70% are in service.
"""

import tempfile
from pathlib import Path

from scripts.make_example_register import simulated_register

from .command import cold_run
from .harness import in_fresh_process
from .report import Report, Target, duration, megabytes

OPTIONS = ("--failure-cost", "failure_cost", "--planned-cost", "planned_cost", "--covariate", "load")


def _write(assets: int, path: Path) -> None:
    simulated_register(assets).to_csv(path, index=False)


def _plan(assets: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        register = Path(folder) / "register.csv"
        in_fresh_process(_write, assets, register)
        return cold_run("plan", str(register), *OPTIONS, "--out", str(Path(folder) / "plan.csv"))


def run() -> Report:
    (small, small_peak), (large, large_peak) = _plan(100_000), _plan(1_000_000)
    return Report(
        [
            Target("100,000 assets", f"{duration(small)}, {megabytes(small_peak)}", "about 15 s", small <= 15),
            Target(
                "1,000,000 assets",
                f"{duration(large)}, {megabytes(large_peak)}",
                "10 times as long",
                large <= 10 * small,
            ),
        ]
    )
