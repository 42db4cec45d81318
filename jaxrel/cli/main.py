"""The commands' options and help. Each imports its work when called, so that --help is instant."""

import os
import signal
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxrel.cli.terminal import note

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

RecordsFile = Annotated[
    Path,
    typer.Argument(
        metavar="RECORDS",
        help="CSV file with the columns time (age at failure or at last sight) and failed (1 or 0), and "
        "optionally entry (age at first sight), count and id.",
    ),
]
Family = Annotated[
    str, typer.Option(metavar="NAME", help="weibull, exponential, gamma, lognormal, loglogistic or gompertz.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object. An infinite value is null.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write the results to a .csv, .parquet, .nc or .zarr file."),
]
Device = Annotated[
    Literal["cpu", "gpu", "tpu"] | None,
    typer.Option(help="Use all local devices of this kind; by default the best kind."),
]
Dtype = Annotated[Literal["float64", "float32"], typer.Option(help="float32 is faster on a GPU, and good to 1e-3.")]


@app.callback(invoke_without_command=True)
def jaxrel(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """When should this be replaced, and what will it cost?

    \b
    From failure records:
      jaxrel plan records.csv --failure-cost 20 --planned-cost 1
    Over many assumptions at once:
      jaxrel init age-replacement > study.toml
      jaxrel run study.toml --out results.csv --plot results.png
    """
    if show_version:
        print(f"jaxrel {version('jaxrel')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command()
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="TOML study file; `jaxrel init` writes one.")],
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Override a parameter, fixed or swept, with a value, list or range. May be repeated.",
        ),
    ] = None,
    out: Out = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the results in a .png, .svg or .pdf file.")
    ] = None,
    device: Device = None,
    dtype: Dtype = "float64",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on the workers of this dask.distributed scheduler.")
    ] = None,
) -> None:
    """Compute every point of a study file and print a summary.

    A CSV or Parquet file has one row a point. A run that fails writes nothing, except that a .zarr store is
    filled as it goes: after any interruption, the same command resumes it.

    \b
    Example:
      jaxrel run study.toml --set scale=40 --set "shape=[2, 3]" --out ages.csv
    """
    from jaxrel.cli.run import run_study

    run_study(study, assignments or [], out, plot, device=device, dtype=dtype, scheduler=scheduler)


@app.command()
def info(device: Device = None, dtype: Dtype = "float64") -> None:
    """Say which devices, precision and cache a run would use."""
    from jaxrel.cli.info import print_info

    print_info(device, dtype)


@app.command()
def fit(records: RecordsFile, family: Family = "weibull", as_json: Json = False) -> None:
    """Fit a lifetime to failure records by maximum likelihood.

    Include the units that have not failed: without them, lives look shorter than they are.

    \b
    Example:
      jaxrel fit records.csv --family lognormal --json
    """
    from jaxrel.cli.fit import fit_records

    fit_records(records, family, as_json)


@app.command()
def plan(
    records: RecordsFile,
    failure_cost: Annotated[float, typer.Option(metavar="COST", help="Whole cost of a replacement after a failure.")],
    planned_cost: Annotated[float, typer.Option(metavar="COST", help="Cost of a planned replacement.")],
    family: Family = "weibull",
    discount_rate: Annotated[
        float,
        typer.Option(
            metavar="RATE",
            help="Continuous, per unit of the records' time. For ages in years, 4% a year is 0.0392.",
        ),
    ] = 0.0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the best replacement age from failure records.

    Fits a lifetime, finds the age with the least long-run cost, and compares it with running to failure.

    \b
    Example:
      jaxrel plan records.csv --failure-cost 20 --planned-cost 1
    """
    from jaxrel.cli.plan import plan_records

    costs = {"failure_cost": failure_cost, "planned_cost": planned_cost, "discount_rate": discount_rate}
    plan_records(records, family, costs, out, as_json)


@app.command()
def init(
    model: Annotated[str | None, typer.Argument(metavar="MODEL", help="Leave it out to list the models.")] = None,
) -> None:
    """Print a commented study file that runs as it stands.

    \b
    Example:
      jaxrel init age-replacement > study.toml
    """
    from jaxrel.study.models import MODELS, find_model
    from jaxrel.study.template import study_template

    if model is not None:
        print(study_template(find_model(model)), end="")
        return
    for name, registration in MODELS.items():
        print(f"{name:{max(map(len, MODELS))}}  {registration.help}")


def _keep_compilations() -> None:
    """Point JAX's persistent cache at the user's cache folder, unless they have chosen one."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrel"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever the user can mend is one line and status 2."""
    _keep_compilations()
    # Unwind on a polite kill, as on Ctrl-C, so that drafts of output files are removed.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return app(arguments, prog_name="jaxrel", standalone_mode=False) or 0
    except typer.TyperException as error:
        message = error.format_message() if hasattr(error, "format_message") else str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        message = "out of memory; use fewer points"
    except ValueError as error:
        message = str(error)
    finally:
        signal.signal(signal.SIGTERM, previous)
    note(f"jaxrel: error: {message}")
    return 2
