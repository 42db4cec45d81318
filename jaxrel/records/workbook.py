"""Reading xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import openpyxl
import pandas as pd

from jaxrel.records.header import HEADER_SEARCH_ROWS, Names
from jaxrel.records.table import Column, Table, cell_text, check_size

LARGEST_UNPACKED = 10**9
# A computed empty text is marked t="str".
_UNCOMPUTED = re.compile(rb'<c ((?:(?!t="str")[^>])*)><f\b(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def read_workbook(data: bytes, names: Names, sheet: str | None) -> Table:
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > LARGEST_UNPACKED:
            raise ValueError(f"the workbook unpacks to more than the limit of {LARGEST_UNPACKED // 10**6:,} MB")
        with warnings.catch_warnings():
            # They concern styles and extensions, which do not affect values.
            warnings.simplefilter("ignore", UserWarning)
            return _read(data, names, sheet)
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise ValueError("this is not a readable xlsx workbook; save it again as xlsx or CSV") from error


def _read(data: bytes, names: Names, wanted: str | None) -> Table:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if wanted is None or sheet.title.lower() == wanted.lower()]
    if not sheets:
        raise ValueError(f"there is no sheet {wanted!r}; give --sheet one of {', '.join(book.sheetnames)}")
    headers = {
        sheet.title: names.header([[*map(cell_text, row)] for row in islice(_rows(sheet), HEADER_SEARCH_ROWS)])
        for sheet in sheets
    }
    if len(likely := [title for title, (_, (matches, _)) in headers.items() if matches >= 2]) > 1:
        raise ValueError(f"several sheets hold records; give --sheet one of {', '.join(likely)}")
    title = max(headers, key=lambda title: headers[title][1])
    above, (_, width) = headers[title]
    if not width:
        raise ValueError("the sheet is empty")
    _refuse_uncomputed(book[title])
    notes = [f"read the sheet {title!r}; --sheet chooses another"] if len(sheets) > 1 else []
    rows = {n: row for n, row in enumerate(_rows(book[title]), 1) if any(cell is not None for cell in row)}
    if min(rows) <= above:
        notes.append(f"the header is in row {above + 1}, and the text above it was not used")
    rows = {n: row for n, row in rows.items() if n > above and any(map(cell_text, row))}
    index = pd.Index(list(rows)[1:], name="row")
    columns = [Column(cell_text(name), pd.Series(cells, index, object)) for name, *cells in zip_longest(*rows.values())]
    return Table(columns, notes, point_is_decimal=False)


def _refuse_uncomputed(sheet: Any) -> None:
    """A formula saved without its value would read as an empty cell, which under a failure date means in service."""
    with sheet._get_source() as source:
        if found := _UNCOMPUTED.search(source.read()):
            cell = re.search(rb'\br="(\w+)"', found[1])
            raise ValueError(
                f"the formula in {f'cell {cell[1].decode()}' if cell else 'a cell'} has no saved value; "
                "open the workbook in a spreadsheet program and save it again"
            )


def _rows(sheet: Any) -> Iterator[list[Any]]:
    # Some programs record a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        values = [_value(cell) for cell in row]
        while values and values[-1] is None:
            values.pop()
        check_size(0, len(values))
        yield values


def _value(cell: Any) -> Any:
    # An id such as 007 is often the number 7 with the format 000.
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
