"""`jaxrel fit`."""

from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jaxrel
from jaxrel.cli.records import COLUMNS, read_records
from jaxrel.cli.terminal import note, print_json, print_table
from jaxrel.core.status import Status
from jaxrel.lifetimes.families import FAMILIES
from jaxrel.study.names import nearest, unknown_name


def fit_records(path: Path, family: str, as_json: bool) -> None:
    with jax.enable_x64(True):
        _, report = fit_file(path, family)
    if as_json:
        print_json(report)
    else:
        print_fit(report)


def fit_file(path: Path, family: str) -> tuple[Any, dict[str, Any]]:
    """The fitted lifetime, and a report of the fit in plain values."""
    family = family.lower()
    if family not in FAMILIES:
        raise unknown_name("family", family, FAMILIES)
    records = read_records(path)
    try:
        fitted = jaxrel.fit(FAMILIES[family], records.time, records.failed, records.entry, records.count)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if (status := Status(int(fitted.status))) != Status.OK:
        raise ValueError(f"{path}: {status.message}")
    # A misspelt optional column would otherwise change the fit unseen.
    for name in records.unused_columns:
        guess = nearest(name, COLUMNS)
        note(f"jaxrel: note: the column {name!r} is not used" + (f"; is it {guess!r}?" if guess else ""))
    return fitted.lifetime, {
        "family": family,
        "units": records.units,
        "failures": records.failures,
        "parameters": {name: float(value) for name, value in fitted.parameters.items()},
        "standard_errors": {name: float(value) for name, value in fitted.standard_errors.items()},
        "log_likelihood": float(fitted.log_likelihood),
        "aic": float(fitted.aic),
        "mean_life": float(fitted.lifetime.mean()),
    }


def print_fit(report: dict[str, Any]) -> None:
    print(f"Fit of the {report['family']} family to {report['units']:,} units, {report['failures']:,} failed")
    print(
        f"  log-likelihood {report['log_likelihood']:.6f}, AIC {report['aic']:.3f}, mean life {report['mean_life']:.6g}"
    )
    errors = report["standard_errors"]
    rows = [(name, f"{value:.8g}", errors[name]) for name, value in report["parameters"].items()]
    print_table("Parameters", pd.DataFrame(rows, columns=["name", "estimate", "standard error"]))
