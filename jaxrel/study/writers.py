"""Writing results in each file format."""

import csv
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import xarray as xr

from jaxrel.study.rows import to_rows
from jaxrel.study.store import require_zarr, write_whole

SUFFIXES = (".csv", ".parquet", ".nc", ".zarr")


def check_format(path: Path) -> None:
    """Refuse a format that cannot be written."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path}: the name of a result file must end in one of {', '.join(SUFFIXES)}")
    if path.suffix.lower() == ".zarr":
        require_zarr(path)


def write_results(results: xr.Dataset, path: Path, rows: Callable[[xr.Dataset], pd.DataFrame] | None = None) -> None:
    """Write in the format of the path's suffix. `rows` lays out the table of a CSV or Parquet file."""
    check_format(path)
    match path.suffix.lower():
        case ".csv":
            _write_csv((rows or to_rows)(results), path)
        case ".parquet":
            table = (rows or to_rows)(results)
            table.attrs = dict(results.attrs)
            table.to_parquet(path, index=False)
        case ".nc":
            results.to_netcdf(path, engine="h5netcdf")
        case ".zarr":
            write_whole(results, path)


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    # Arrow is several times faster than pandas, but quotes either all text or none.
    text = table.select_dtypes(exclude=["number", "bool"])
    needs_quotes = any(set(str(value)) & set(',"\r\n') for name in text for value in text[name].unique())
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if needs_quotes else "none")
    with path.open("w", encoding="utf-8", newline="") as header:
        csv.writer(header, lineterminator="\n").writerow(table.columns)
    with path.open("ab") as body:
        pyarrow.csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), body, options)
