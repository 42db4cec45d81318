"""From a file or DataFrame to one checked table of records."""

from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrel.records.ages import DAYS_IN, ages_from_dates
from jaxrel.records.dates import ORDERS
from jaxrel.records.flags import read_flags
from jaxrel.records.header import ROLES, Names, no_column, unused_notes
from jaxrel.records.numbers import MARKS, read_numbers
from jaxrel.records.sources import from_frame, read_file
from jaxrel.records.table import TEXT, Column, Table
from jaxrel.study.names import unknown_name

_NUMERIC_ROLES = ("time", "entry", "count", "failed_after")
_MOST_UNITS_IN_A_ROW = 10**12


def read_records(
    source: str | PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    failed_value: str | None = None,
    as_of: Any = None,
    observed_from: Any = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read failure records from a CSV, TSV, xlsx or Parquet file, or from a DataFrame.

    Args:
        columns: The column's name for each role that is not named after it.
        numbers: Further columns to read as numbers, such as costs and covariates.
        labels: Further columns to read as text, such as groups.
        failed_value: The value that marks a failure, where the column does not make it clear.
        as_of: With dates, the day on which units without a failure were in service.
        observed_from: With dates, the day on which the records began.
        time_unit: With dates: years (the default), months, weeks, days or hours.
        date_order: dmy, mdy or ymd, where the dates do not show it.
        decimal: point or comma, where the numbers do not show it.
        encoding: That of a text file without a byte-order mark.
        sheet: The name of a workbook's sheet.

    Returns:
        The columns id, time, failed, entry, count and failed_after, then `numbers` and `labels`, indexed by row as a
        spreadsheet numbers it. `attrs["notes"]` lists remarks, and `attrs["time_unit"]` is set if dates were read.

    Raises:
        ValueError: With one line that names the row, the column and any option that settles the matter.
    """
    time_unit = _choice("--time-unit", time_unit and time_unit.lower().removesuffix("s") + "s", DAYS_IN)
    date_order, decimal = _choice("--date-order", date_order, ORDERS), _choice("--decimal", decimal, MARKS)
    numbers, labels = ([x] if isinstance(x, str) else list(dict.fromkeys(x)) for x in (numbers, labels))
    names = Names({role.strip().lower(): name for role, name in (columns or {}).items()}, [*numbers, *labels])
    try:
        if isinstance(source, pd.DataFrame):
            table, unit = from_frame(source), source.attrs.get("time_unit")
        else:
            table, unit = read_file(Path(source), names, encoding, sheet), None
        roles, extras = names.find(table.columns)
        dated = _keep_ages_or_dates(table, roles, names, as_of is not None or observed_from is not None)
        numeric = {role: roles[role] for role in _NUMERIC_ROLES if role in roles} | {n: extras[n] for n in numbers}
        values = read_numbers(numeric, decimal, table)
        if dated:
            unit = time_unit or "years"
            if "entry" in roles and observed_from is not None:
                raise ValueError(f"give either --observed-from or the column {roles['entry'].name}, not both")
            values |= ages_from_dates(roles["installed"], roles["failed_on"], as_of, observed_from, unit, date_order)
        elif time_unit and time_unit != unit:
            table.notes.append("--time-unit applies to dates, so the ages were left as they are")
        if "failed" in roles:
            flags = read_flags(roles["failed"], failed_value)
            disagree = values.setdefault("failed", flags) != flags
            roles["failed"].refuse(disagree, "a failure exactly where there is a date of failure")
        records = _checked(roles, values, table.notes)
        for name in numbers:
            extras[name].refuse(extras[name].blank, "a number")
            records[name] = values[name]
        for name in labels:
            records[name] = _labels(extras[name], table.notes)
    except ValueError as error:
        place = "" if isinstance(source, pd.DataFrame) else f"{source}: "
        raise ValueError(place + " ".join(str(error).splitlines())) from None
    absent = [role for role in ("id", "entry", "count", "failed_after") if role not in roles]
    notes = table.notes + unused_notes(table.columns, [*roles.values(), *extras.values()], absent)
    records.attrs = {"notes": notes, "time_unit": unit}
    return records


def _choice(option: str, value: str | None, known: Collection[str]) -> str | None:
    if value is not None and value.lower() not in known:
        raise unknown_name(option, value, known)
    return value and value.lower()


def _keep_ages_or_dates(table: Table, roles: dict[str, Column], names: Names, dates_given: bool) -> bool:
    """Whether ages come from dates. The roles of the other kind are removed."""
    dates = {"installed", "failed_on"}
    dated = bool(dates_given or dates & set(names.roles) or (dates & set(roles) and "time" not in roles))
    if dated and "time" in names.roles:
        raise ValueError("give either --column time=NAME or the options for dates, not both")
    # Beside an age and dates, only a column that is called time is sure to be the age at failure.
    if dates <= set(roles) and "time" not in names.roles and "time" in roles:
        dated |= roles["time"].name.lower() != "time" or "failed" not in roles
    for role in ("installed", "failed_on") if dated else ("time", "failed"):
        if role not in roles:
            why = "; --as-of and --observed-from apply to dates" if dates_given and "time" in roles else ""
            other = ", or name dates with --column installed=NAME --column failed_on=NAME" if role == "time" else ""
            raise ValueError(f"{no_column(table.columns, role)}; name it with --column {role}=NAME{other}{why}")
    for role in ("time",) if dated else dates:
        roles.pop(role, None)
    if dated and "failed" in roles and "failed" not in names.roles and roles["failed"].name.lower() not in ROLES:
        del roles["failed"]
    if not len(table.columns[0].cells):
        raise ValueError("there are no records under the header")
    return dated


def _checked(roles: Mapping[str, Column], values: Mapping[str, np.ndarray], notes: list[str]) -> pd.DataFrame:
    time, failed, ages = values["time"], values["failed"], roles.get("time") or roles["failed_on"]
    index = ages.cells.index
    ages.refuse(~(time >= 0), "an age of 0 or more")
    ages.refuse(failed & (time == 0), "an age above 0 for a failure")
    entry = np.nan_to_num(values.get("entry", np.zeros(len(time))))
    if column := roles.get("entry"):
        column.refuse(entry < 0, "an age of 0 or more")
        column.refuse((entry > time) | (failed & (entry == time)), "an age before the failure or last sight")
        if column.blank.any():
            notes.append(f"empty cells under {column.name} ({column.blank.sum():,}) were read as observed from new")
    count = values.get("count", np.ones(len(time)))
    if column := roles.get("count"):
        whole = (count >= 0) & (count <= _MOST_UNITS_IN_A_ROW) & (count == np.floor(count))
        column.refuse(~whole, f"a whole number from 0 to {_MOST_UNITS_IN_A_ROW:,}")
    after = values.get("failed_after", np.full(len(time), np.nan))
    # A unit that came under observation was working then.
    after = np.where(after == time, np.nan, np.where(after == 0, entry, after))
    if column := roles.get("failed_after"):
        column.refuse(~failed & ~np.isnan(after), "an empty cell for a unit that has not failed")
        column.refuse((after < 0) | (after > time), "an age from 0 to that at which the failure was found")
        column.refuse(after < entry, "an age no less than the entry")
    ids = pd.Series(index, index).astype(TEXT)
    if column := roles.get("id"):
        is_sum = column.text.str.fullmatch("(?i)(grand )?totals?:?").to_numpy(bool)
        column.refuse(is_sum, "a unit; delete the row of totals")
        ids = column.text.mask(column.blank, ids)
        if column.blank.any():
            notes.append(f"empty cells under {column.name} ({column.blank.sum():,}) were given their row's number")
    records = {"id": ids, "time": time, "failed": failed, "entry": entry, "count": count.astype(np.int64)}
    return pd.DataFrame(records | {"failed_after": after}, index)


def _labels(column: Column, notes: list[str]) -> pd.Series:
    column.refuse(column.blank, "a label")
    distinct = pd.Series(column.text.unique())
    if len(alike := distinct[distinct.str.lower().duplicated(keep=False)]):
        notes.append(f"under {column.name}, these differ only in case and were kept apart: {', '.join(alike[:6])}")
    return column.text
