"""Reading failure records from a CSV file. No row is ever dropped, and no value is guessed."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxrel.study.names import nearest
from jaxrel.study.text import read_text

# Stricter than float(), which takes "nan" and "1_0".
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ANSWERS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


@dataclass(frozen=True)
class Records:
    """The columns of a records file, and the names of those that were not used."""

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray | None
    count: np.ndarray | None
    unused_columns: tuple[str, ...]

    @property
    def units(self) -> int:
        return len(self.time) if self.count is None else int(self.count.sum())

    @property
    def failures(self) -> int:
        return int(self.failed.sum() if self.count is None else self.count[self.failed].sum())


def _number(cell: str) -> float:
    return float(cell) if _NUMBER.fullmatch(cell) else math.nan


def _age(cell: str) -> float:
    if not 0 <= (age := _number(cell)) < math.inf:
        raise ValueError("an age of 0 or more, such as 1250.5")
    return age


def _failed(cell: str) -> float:
    if (flag := _ANSWERS.get(cell.lower(), _number(cell))) not in (0, 1):
        raise ValueError("1, yes or true for a failure, or 0, no or false for a survivor")
    return flag


def _count(cell: str) -> float:
    if not ((count := _number(cell)) >= 0 and count.is_integer()):
        raise ValueError("a whole number of 0 or more")
    return count


COLUMNS: dict[str, Callable[[str], float]] = {"time": _age, "failed": _failed, "entry": _age, "count": _count}


def read_records(path: Path) -> Records:
    """Read the file, or raise ValueError naming the row (as a spreadsheet numbers it) and the column."""
    try:
        return _parse(read_text(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _parse(text: str) -> Records:
    rows = _rows(text)
    _, header = next(rows, (0, []))
    positions = _positions(header)
    columns: dict[str, list[float]] = {name: [] for name in positions}
    for number, cells in rows:
        # An unquoted "1,234" shifts every later cell, so the row's length is the only sign of it.
        if len(cells) != len(header):
            raise ValueError(f"row {number} has {len(cells)} cells, but the header has {len(header)}")
        for name, value in _record(number, {name: cells[i] for name, i in positions.items()}).items():
            columns[name].append(value)
    if not columns["time"]:
        raise ValueError("there are no records under the header")
    arrays = {name: np.array(values) for name, values in columns.items()}
    unused = tuple(name for name in header if name and name.lower() not in (*COLUMNS, "id"))
    return Records(arrays["time"], arrays["failed"] == 1, arrays.get("entry"), arrays.get("count"), unused)


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, cells in enumerate(csv.reader(io.StringIO(text), strict=True, skipinitialspace=True), 1):
            if any(cell.strip() for cell in cells):
                yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"row {number + 1} is not valid CSV ({error}); check its quotes") from error


def _positions(header: list[str]) -> dict[str, int]:
    names = [name.lower() for name in header]
    if not names:
        raise ValueError("the file is empty")
    if len(names) == 1 and re.search("[;\t]", names[0]):
        raise ValueError("the columns must be separated by commas")
    for name in ("time", "failed"):
        if name not in names:
            guess = nearest(name, names)
            hint = f"is it {guess!r}? If so, rename it" if guess else f"the header has {', '.join(header)}"
            raise ValueError(f"there is no column {name!r}; {hint}")
    for name in COLUMNS:
        if names.count(name) > 1:
            raise ValueError(f"there are {names.count(name)} columns named {name!r}")
    return {name: names.index(name) for name in COLUMNS if name in names}


def _record(number: int, cells: dict[str, str]) -> dict[str, float]:
    record = {}
    for name, cell in cells.items():
        try:
            record[name] = COLUMNS[name](cell)
        except ValueError as expected:
            found = repr(cell) if cell else "an empty cell"
            raise ValueError(f"row {number}, column {name}: expected {expected}; found {found}") from None
    if record["failed"] and record["time"] == 0:
        raise ValueError(f"row {number}, column time: a failure must come at an age above 0")
    entry = record.get("entry", 0.0)
    if entry > record["time"] or (record["failed"] and entry == record["time"]):
        raise ValueError(f"row {number}, column entry: {cells['entry']} is not before the time, {cells['time']}")
    return record
