"""Monte Carlo histories of a fleet that is switched to a new technology, with crews, repairs and spares."""

from jaxrel.fleet.inputs import (
    Costs,
    Crews,
    Duration,
    Incompatibility,
    Maintenance,
    Repair,
    Spares,
    Steps,
    Strategy,
    Technology,
)
from jaxrel.fleet.model import Fleet

__all__ = [
    "Costs",
    "Crews",
    "Duration",
    "Fleet",
    "Incompatibility",
    "Maintenance",
    "Repair",
    "Spares",
    "Steps",
    "Strategy",
    "Technology",
]
