"""Failure records, read from files as people save them. No row is dropped, and no ambiguous value is guessed."""

from jaxrel.records.header import ROLES
from jaxrel.records.reader import read_records

__all__ = ["ROLES", "read_records"]
