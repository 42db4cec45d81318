"""The renewal function as a study model."""

from typing import Any

import jax.numpy as jnp

from jaxrel.core.accuracy import resolve_tolerance
from jaxrel.core.checks import NON_NEGATIVE, checked
from jaxrel.core.status import Status
from jaxrel.lifetimes.renewal import renewal_function
from jaxrel.study.model import Model, Parameter, Values
from jaxrel.study.models.lifetime import build_lifetime, lifetime_parameters


def _build(values: Values) -> tuple[Any, Any, float]:
    time = checked("time", values["time"], NON_NEGATIVE)
    return build_lifetime(values), time, resolve_tolerance(values["rtol"], time)


def _evaluate(built: tuple[Any, Any, float]) -> dict[str, Any]:
    life, time, rtol = built
    renewals, error = renewal_function(life, time, rtol=rtol, with_error=True)
    is_accurate = error <= rtol * jnp.maximum(1, renewals)
    status = jnp.where(is_accurate, int(Status.OK), int(Status.INACCURATE)).astype(jnp.int32)
    return {"renewals": renewals, "error": error, "status": status}


RENEWAL = Model(
    name="renewal",
    help="The expected number of failures by each time, when each failed unit is replaced",
    parameters=(
        *lifetime_parameters(),
        Parameter("time", "Times since the first unit was new", whole=True),
        Parameter("rtol", "Accuracy, relative to the larger of 1 and the result", 1e-7, static=True),
    ),
    example={"scale": 10.0, "shape": [1.5, 2.5, 4.0], "time": {"from": 0.0, "to": 30.0, "count": 61}},
    build=_build,
    evaluate=_evaluate,
    headline={"renewals": "Expected failures"},
    output_axes=lambda values: {name: {"time": values["time"]} for name in ("renewals", "error", "status")},
)
