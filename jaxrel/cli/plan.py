"""`jaxrel plan`."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import xarray as xr

import jaxrel
from jaxrel.cli.fit import fit_file, print_fit
from jaxrel.cli.output_files import check_destination, write_all
from jaxrel.cli.terminal import note, print_json
from jaxrel.core.status import Status
from jaxrel.study.display import ANSWERS
from jaxrel.study.writers import check_format, write_results

_FIGURES = ("replace_at", "cost_rate", "run_to_failure_cost_rate", "saving")


def plan_records(path: Path, family: str, costs: dict[str, float], out: Path | None, as_json: bool) -> None:
    if out:
        check_format(out)
        check_destination(out, source=path)
    with jax.enable_x64(True):
        life, report = fit_file(path, family)
        best = jaxrel.AgeReplacement(life, **costs).optimize()
        plan: dict[str, Any] = costs | {name: float(getattr(best, name)) for name in _FIGURES}
    if (status := Status(int(best.status))) not in ANSWERS:
        raise ValueError(f"no reliable plan was found: {status.message}")
    plan["status"] = status.name.lower()
    if out:
        row = {"family": report["family"], **report["parameters"], "log_likelihood": report["log_likelihood"]}
        write_all({out: partial(write_results, xr.Dataset(row | plan))})
    if as_json:
        print_json(report | plan | {"message": status.message})
    else:
        print_fit(report)
        _print_plan(plan, status)
    if out:
        note(f"Wrote {out}")


def _print_plan(plan: dict[str, Any], status: Status) -> None:
    discount = f", discounted at the rate {plan['discount_rate']:g}" if plan["discount_rate"] else ""
    print(f"\nPlan, if a failure costs {plan['failure_cost']:g} and a planned replacement", end=" ")
    print(f"{plan['planned_cost']:g}{discount}")
    if status == Status.OK:
        print(f"  Replace at age {plan['replace_at']:.7g}, or on failure if that comes first.")
    else:
        print(f"  {status.message}")
    print(f"  Cost per unit of age: {plan['cost_rate']:.8g}")
    if status != Status.RUN_TO_FAILURE:
        saving = f"{100 * plan['saving']:.3g}%"
        print(f"  Running to failure:   {plan['run_to_failure_cost_rate']:.8g} (the plan saves {saving})")
