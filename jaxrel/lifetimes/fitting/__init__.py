"""Maximum-likelihood fitting of lifetimes to censored and truncated records."""

from jaxrel.lifetimes.fitting.batches import bootstrap, fit_groups
from jaxrel.lifetimes.fitting.estimate import fit
from jaxrel.lifetimes.fitting.nonparametric import SurvivalCurve, kaplan_meier
from jaxrel.lifetimes.fitting.ranking import RankedFamily, rank_families
from jaxrel.lifetimes.fitting.result import Fit

__all__ = ["Fit", "RankedFamily", "SurvivalCurve", "bootstrap", "fit", "fit_groups", "kaplan_meier", "rank_families"]
