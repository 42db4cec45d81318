"""The age and block policies as study models."""

from functools import partial
from typing import Any

from jaxrel.policies.age import AgeReplacement
from jaxrel.policies.block import BlockReplacement
from jaxrel.study.model import Model, Parameter, Values
from jaxrel.study.models.lifetime import build_lifetime, lifetime_parameters

_COSTS = (
    Parameter("failure_cost", "Whole cost of a replacement after a failure"),
    Parameter("planned_cost", "Cost of a planned replacement"),
    Parameter("discount_rate", "Continuous discount rate per unit of time; 4% a year is 0.0392", 0.0),
)
_EXAMPLE = {
    "scale": 10.0,
    "planned_cost": 1.0,
    "shape": {"from": 1.5, "to": 5.0, "count": 15},
    "failure_cost": [3.0, 5.0, 10.0, 20.0],
}
_SAVING = "Fraction saved over running to failure"


def _build(policy: Any, values: Values) -> Any:
    return policy(build_lifetime(values), **{cost.name: values[cost.name] for cost in _COSTS})


def _optimum(policy: Any) -> dict[str, Any]:
    best = policy.optimize()
    names = ("replace_at", "cost_rate", "run_to_failure_cost_rate", "saving", "error", "status")
    return {name: getattr(best, name) for name in names}


AGE_REPLACEMENT = Model(
    name="age-replacement",
    help="The best age at which to replace a unit that has not yet failed",
    parameters=(*lifetime_parameters(), *_COSTS),
    example=_EXAMPLE,
    build=partial(_build, AgeReplacement),
    evaluate=_optimum,
    headline={"replace_at": "Best replacement age", "saving": _SAVING},
)

BLOCK_REPLACEMENT = Model(
    name="block-replacement",
    help="The best interval at which to replace every unit, whatever its age",
    parameters=(*lifetime_parameters(), *_COSTS),
    example=_EXAMPLE,
    build=partial(_build, BlockReplacement),
    evaluate=_optimum,
    headline={"replace_at": "Best replacement interval", "saving": _SAVING},
)
