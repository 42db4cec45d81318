"""`jaxrel run`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxrel.cli.output_files import check_destination, write_all
from jaxrel.cli.terminal import note, print_table
from jaxrel.core.status import Status
from jaxrel.study.display import as_text, doubtful, settings_text
from jaxrel.study.study import Study
from jaxrel.study.study_file import read_study
from jaxrel.study.summary import summary_tables
from jaxrel.study.values import parse_assignment
from jaxrel.study.writers import check_format, write_results


def run_study(path: Path, assignments: list[str], out: Path | None, plot: Path | None) -> None:
    study = read_study(path, dict(map(parse_assignment, assignments)))
    writers: dict[Path, Callable[..., None]] = {}
    if out:
        check_format(out)
        writers[out] = partial(write_results, rows=study.model.rows)
    if plot:
        from jaxrel.cli.plot import check_plot, save_plot  # Matplotlib is slow to load.

        check_plot(study, plot)
        writers[plot] = partial(save_plot, study)
    for destination in writers:
        check_destination(destination, source=path)

    results = study.run()
    write_all({destination: partial(write, results) for destination, write in writers.items()})
    _print_summary(study, results)
    if unsolved := int(doubtful(results).sum()):
        note(f"jaxrel: warning: {unsolved:,} of the points could not be solved as asked; see their status")
    for destination in writers:
        note(f"Wrote {destination}")


def _print_summary(study: Study, results: xr.Dataset) -> None:
    model = study.model
    print(f"{model.name}: {model.help}")
    if study.fixed:
        print(f"  {settings_text(study.fixed)}")
    for name, values in study.axes.items():
        if len(values) <= 6:
            print(f"  {name} = {', '.join(map(as_text, values))}")
        else:
            print(f"  {name}: {len(values):,} values from {as_text(values[0])} to {as_text(values[-1])}")
    tables = model.summary(results) if model.summary else summary_tables(results, model.headline)
    for title, table in tables.items():
        print_table(title, table)
    if "status" in results:
        codes, counts = np.unique(results["status"], return_counts=True)
        rows = [(Status(x).name.lower(), f"{n:,}", Status(x).message) for x, n in zip(codes, counts, strict=True)]
        title = f"Status of {counts.sum():,} point{'s' if counts.sum() > 1 else ''}"
        print_table(title, pd.DataFrame(rows, columns=["status", "points", "meaning"]))
