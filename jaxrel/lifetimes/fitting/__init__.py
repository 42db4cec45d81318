"""Maximum-likelihood fitting of lifetimes to censored and truncated records."""

from jaxrel.lifetimes.fitting.estimate import fit
from jaxrel.lifetimes.fitting.result import Fit

__all__ = ["Fit", "fit"]
