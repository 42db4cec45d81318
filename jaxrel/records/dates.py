"""Dates as they are written in different countries."""

import calendar
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxrel.records.table import Column

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = {name.lower(): n for names in (calendar.month_name, calendar.month_abbr) for n, name in enumerate(names)}
_MONTHS["sept"] = 9
_CLOCK = re.compile(r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([AP]M)?$", re.IGNORECASE)
_ISO = r"[0-9]{4}(-[0-9]{2}-[0-9]{2}([T ][0-9:.]+ ?(Z|[+-][0-9:]+)?)?|[01][0-9][0-3][0-9])"
_STAMP = "datetime64[us]"


def _parse(text: str, order: str, stated: bool) -> datetime | None:
    hour = minute = second = 0
    text = " ".join(text.split())
    if clock := _CLOCK.search(text):
        text, hour, minute, second = text[: clock.start()], int(clock[1]), int(clock[2]), int(clock[3] or 0)
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4].upper() == "PM")
    parts = re.split(r"[ ./,-]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()).rstrip("."))
    if len(parts) != 3 or not all(parts):
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS and not (stated and order == "ymd" and len(parts[2]) < 4):
        order = "dmy"
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    # Any of the three numbers of 15/04/20 might be the year.
    if len(year) != 4 and not (len(year) == 2 and stated):
        return None
    try:
        now = date.today().year
        full_year = int(year) if len(year) == 4 else now - (now - int(year)) % 100
        return datetime(full_year, _MONTHS.get(month) or int(month), int(day), hour, minute, second)
    except (ValueError, OverflowError):
        return None


def _readings(column: Column, orders: Sequence[str], stated: bool) -> dict[str, np.ndarray]:
    if pd.api.types.is_datetime64_any_dtype(column.cells):
        return dict.fromkeys(orders, pd.to_datetime(column.cells, utc=True).dt.tz_localize(None).to_numpy(_STAMP))
    codes, distinct = pd.factorize(column.text)
    is_iso = np.asarray(distinct.str.fullmatch(_ISO), bool)
    stamps = np.full(len(distinct), "NaT", _STAMP)
    iso = pd.to_datetime(distinct[is_iso], format="ISO8601", errors="coerce", utc=True)
    stamps[is_iso] = iso.tz_localize(None).to_numpy(_STAMP)
    readings = {}
    for order in orders:
        stamps[~is_iso] = np.array([_parse(text, order, stated) for text in distinct[~is_iso].tolist()], _STAMP)
        readings[order] = stamps[codes]
    return readings


def read_dates(columns: Sequence[Column], order: str | None) -> list[np.ndarray]:
    """Each column's dates, with NaT for an empty cell. One order of day and month must fit them all."""
    orders = [order] if order else ["dmy", "mdy"]
    readings = [_readings(column, orders, order is not None) for column in columns]
    read = {order: sum(int((~np.isnat(reading[order])).sum()) for reading in readings) for order in orders}
    best = max(orders, key=read.__getitem__)
    wanted = f"a date in the order {order}" if order else "a date such as 2020-04-23, in one order throughout"
    hint = "" if order else "; a year of two digits needs --date-order dmy, mdy or ymd"
    for column, reading in zip(columns, readings, strict=True):
        if (unread := np.isnat(reading[best]) & ~column.blank).any():
            is_serial = column.text.str.fullmatch(r"[0-9]{5}([.,][0-9]+)?").to_numpy(bool)
            column.refuse(unread & is_serial, "a date, not a spreadsheet's day number; format the column as dates")
            column.refuse(unread, wanted + hint)
    if order is None and read["dmy"] == read["mdy"]:
        for column, reading in zip(columns, readings, strict=True):
            differ = (reading["dmy"] != reading["mdy"]) & ~column.blank
            column.refuse(differ, "--date-order dmy or --date-order mdy, since either number may be the day")
    return [reading[best] for reading in readings]


def option_date(option: str, value: Any, order: str | None) -> np.datetime64:
    column = Column(option, pd.Series([str(value)], dtype=object))
    try:
        stamp = read_dates([column], order)[0][0]
    except ValueError:
        stamp = np.datetime64("NaT")
    if np.isnat(stamp):
        raise ValueError(f"{option} must be a date written YYYY-MM-DD, got {value!r}")
    return stamp
