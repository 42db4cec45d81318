"""Ages from dates of installation and failure."""

from typing import Any

import numpy as np

from jaxrel.records.dates import option_date, read_dates
from jaxrel.records.table import Column

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
_DAY = np.timedelta64(1, "D")
_EARLIEST = np.datetime64("1700-01-01")


def ages_from_dates(
    installed: Column, failed_on: Column, as_of: Any, observed_from: Any, unit: str, order: str | None
) -> dict[str, np.ndarray]:
    """The columns time and failed, and entry if the records began after some installations."""
    start, end = read_dates([installed, failed_on], order)
    installed.refuse(~(start >= _EARLIEST), "the date of installation")
    failed = ~np.isnat(end)
    failed_on.refuse(end <= start, f"a date after the one under {installed.name}")
    if as_of is None:
        failed_on.refuse(~failed, "--as-of YYYY-MM-DD, the day on which units without a failure were still in service")
    else:
        last = option_date("--as-of", as_of, order)
        day = last.astype("datetime64[D]")
        for column, dates in ((installed, start), (failed_on, end)):
            column.refuse(dates >= day + _DAY, f"a date no later than --as-of, {day}")
        end = np.where(failed, end, np.maximum(last, start))
    ages = {"time": (end - start) / _DAY / DAYS_IN[unit], "failed": failed}
    if observed_from is not None:
        first = option_date("--observed-from", observed_from, order)
        if as_of is not None and first > last:
            raise ValueError("--observed-from must not be after --as-of")
        failed_on.refuse(failed & (end <= first), f"a date after --observed-from, {first.astype('datetime64[D]')}")
        ages["entry"] = np.maximum((first - start) / _DAY, 0) / DAYS_IN[unit]
    return ages
