"""Finding the header, and the column that plays each role."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxrel.records.table import Column
from jaxrel.study.names import nearest, unknown_name

ROLES = ("id", "time", "failed", "entry", "count", "failed_after", "installed", "failed_on")
_OTHER_NAMES = {"time": ("age",), "failed": ("event", "status", "censored")}
HEADER_SEARCH_ROWS = 100


def plain(name: str) -> str:
    """A name without the differences of case, spacing and hyphens that people do not mean."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Names:
    """The columns that the caller named: by role, and as extra numbers or labels."""

    roles: Mapping[str, str]
    extras: Sequence[str]

    def __post_init__(self) -> None:
        for role in self.roles:
            if role not in ROLES:
                raise unknown_name("role for --column", role, ROLES)
        for name in self.extras:
            if name in ROLES[:6]:
                raise ValueError(f"{name!r} is a role of the records, so it cannot be a covariate, cost or group too")
            if self.extras.count(name) > 1:
                raise ValueError(f"the column {name!r} cannot be both a number and a label")

    def spellings(self, role: str) -> tuple[str, ...]:
        return (self.roles[role],) if role in self.roles else (role, *_OTHER_NAMES.get(role, ()))

    def header(self, rows: Sequence[Sequence[str]]) -> tuple[int, tuple[int, int]]:
        """The position of the row that is most like a header, and a score to compare it with other readings."""
        wanted = [{plain(name) for name in self.spellings(role)} for role in ROLES]
        wanted += [{plain(name)} for name in self.extras]
        filled = [{plain(cell) for cell in row} - {""} for row in rows]
        matches = [sum(bool(names & cells) for names in wanted) for cells in filled]
        widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
        if not any(widths):
            return 0, (0, 0)
        best = matches.index(max(matches)) if any(matches) else widths.index(max(widths))
        return best, (matches[best], widths[best])

    def find(self, columns: Sequence[Column]) -> tuple[dict[str, Column], dict[str, Column]]:
        """The columns of the roles that are present, and those of the extras."""
        roles = {role: _required(columns, name) for role, name in self.roles.items()}
        extras = {name: _required(columns, name) for name in self.extras}
        named = [id(column) for column in roles.values()]
        if len(set(named)) < len(named):
            raise ValueError("--column gives one column two roles")
        free = [column for column in columns if id(column) not in named]
        # A covariate called "age" or "status" is not to be taken for a role.
        unclaimed = [column for column in free if all(column is not extra for extra in extras.values())]
        for role in (role for role in ROLES if role not in roles):
            others = [c for name in _OTHER_NAMES.get(role, ()) if (c := _optional(unclaimed, name))]
            if column := _optional(free, role):
                roles[role] = column
            elif len(others) == 1:
                roles[role] = others[0]
        return roles, extras


def _optional(columns: Sequence[Column], name: str) -> Column | None:
    found = [column for column in columns if plain(column.name) == plain(name)]
    if len(found) > 1:
        raise ValueError(f"there are {len(found)} columns named {name!r}; rename all but one")
    return found[0] if found else None


def _required(columns: Sequence[Column], name: str) -> Column:
    if column := _optional(columns, name):
        return column
    raise ValueError(no_column(columns, name))


def no_column(columns: Sequence[Column], name: str) -> str:
    written = {column.name.lower(): column.name for column in columns if column.name}
    if guess := nearest(name, written):
        return f"there is no column {name!r} (is it {written[guess]!r}?)"
    return f"there is no column {name!r} (the header has {', '.join(map(repr, list(written.values())[:30]))[:400]})"


def unused_notes(columns: Sequence[Column], used: Sequence[Column], absent_roles: Sequence[str]) -> list[str]:
    unused = [c for c in columns if all(c is not other for other in used) and (c.name or not c.blank.all())]
    notes = [f"columns not used: {', '.join(column.name or '(no name)' for column in unused)}"] if unused else []
    for column in unused:
        role = next((role for role in absent_roles if role in re.split(r"[\W_]+", column.name.lower())), None)
        if role := role or nearest(column.name, absent_roles):
            notes.append(f'if the column {column.name!r} is {role}, give --column "{role}={column.name}"')
    return notes
