"""The many ways to write that a unit has failed."""

import re

import numpy as np
import pandas as pd

from jaxrel.records.table import Column

_YES = {"1", "yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "sí", "verdadero", "vero", "waar"}
_NO = {"0", "no", "n", "false", "nein", "falsch", "non", "faux", "falso", "nee", "onwaar"}
_FAILED = {"f", "failed", "failure", "fail"}
_SURVIVED = {"s", "c", "censored", "right censored", "suspended", "suspension", "survived", "working", "in service"}
# Under these names, programs disagree on what 1 means.
_UNCLEAR_NAME = re.compile("cens|stat|susp|surviv|working|running|service|active|alive|zens|zustand", re.IGNORECASE)


def _word(cell: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", re.sub(r"[\s_]+|(?<=\w)-", " ", cell.strip().casefold()))


def read_flags(column: Column, failed_value: str | None) -> np.ndarray:
    """Whether each unit failed."""
    codes, distinct = pd.factorize(column.text)
    words = [_word(cell) for cell in distinct]

    def among(wanted: set[str]) -> np.ndarray:
        return np.array([word in wanted for word in words], bool)[codes]

    if failed_value is not None:
        failed = among({_word(str(failed_value))})
        if not failed.any():
            held = ", ".join(map(repr, distinct[:6]))
            raise ValueError(f"--failed-value is {failed_value!r}, but the column {column.name} holds {held}")
        # A third value may be a misspelled failure, so it is not counted as a survivor.
        usual = words[np.bincount(codes[~failed], minlength=1).argmax()]
        column.refuse(
            ~failed & ~among({usual} | _SURVIVED), f"{failed_value!r} for a failure or {usual!r} for a survivor"
        )
        return failed
    column.refuse(
        ~among(_YES | _NO | _FAILED | _SURVIVED),
        "1 or 0, yes or no, true or false, F or S, failed or censored; for other words, give --failed-value",
    )
    if _UNCLEAR_NAME.search(column.name):
        column.refuse(among(_YES | _NO), "--failed-value, to say which of this column's values marks a failure")
    if set(words) & _YES and "f" in words and not set(words) & (_NO | _SURVIVED):
        column.refuse(among(_YES - {"t"}), "T beside F, which may mean false or failed; or give --failed-value")
        return among({"t"})
    column.refuse(among({"t"}) & ("f" in words), "F or S; beside T, F may mean false or failed")
    return among(_YES | _FAILED)
