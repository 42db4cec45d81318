"""The cells under a header, before they are given a meaning."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

TEXT = pd.StringDtype("pyarrow")
MOST_ROWS = 10**7
MOST_COLUMNS = 2000


def check_size(rows: int, columns: int) -> None:
    if rows > MOST_ROWS:
        raise ValueError(f"there are more rows than the limit of {MOST_ROWS:,}")
    if columns > MOST_COLUMNS:
        raise ValueError(f"there are more columns than the limit of {MOST_COLUMNS:,}")


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    return str(cell).removesuffix(".0")


@dataclass
class Column:
    """A column's name as written, and its cells, indexed by row."""

    name: str
    cells: pd.Series

    @cached_property
    def text(self) -> pd.Series:
        """The cells as trimmed text, empty where there is no value."""
        cells = self.cells
        if cells.dtype == object:
            return cells.map(cell_text).astype(TEXT)
        if isinstance(cells.dtype, pd.StringDtype):
            return cells.astype(TEXT).fillna("").str.strip()
        codes, distinct = pd.factorize(cells)
        return pd.Series(pd.array([*map(cell_text, distinct), ""], TEXT).take(codes), cells.index)

    @property
    def is_numeric(self) -> bool:
        return types.is_numeric_dtype(self.cells) and not types.is_bool_dtype(self.cells)

    @cached_property
    def blank(self) -> np.ndarray:
        return (self.cells.isna() if self.is_numeric else self.text == "").to_numpy(bool)

    def refuse(self, bad: np.ndarray, expected: str) -> None:
        """Raise ValueError for the first bad cell, if there is one."""
        if not bad.any():
            return
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = cell_text(self.cells.iloc[first])
        found = repr(cell[:60]) if cell else "an empty cell"
        more = f" (and {others:,} more like it)" if others else ""
        raise ValueError(f"row {self.cells.index[first]}, column {self.name}: found {found}{more}; expected {expected}")


@dataclass
class Table:
    """Named columns, with remarks on how they were read."""

    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    # Where a comma separates the cells or a program wrote them, 1.234 is not a thousand and more.
    point_is_decimal: bool = True
