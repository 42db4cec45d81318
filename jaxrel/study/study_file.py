"""Reading a study file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel.study.model import Model, Values
from jaxrel.study.models import MODELS, find_model
from jaxrel.study.names import unknown_name
from jaxrel.study.study import Study
from jaxrel.study.text import read_text
from jaxrel.study.values import axis_values, is_axis, single_value

FORMAT = 1
_KEYS = ("format", "model", "parameters", "sweep")


def read_study(path: str | Path, overrides: Values | None = None) -> Study:
    """Read and check a study. `overrides` replace the file's values, fixed or swept.

    Raises:
        ValueError: With one line that names the file and what is wrong.
    """
    try:
        return parse_study(read_text(Path(path)), overrides)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def parse_study(text: str, overrides: Values | None = None) -> Study:
    """As `read_study`, from a file's text."""
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}") from error
    # First, since a later format may have keys that this one lacks.
    if (file_format := document.get("format", FORMAT)) != FORMAT:
        raise ValueError(f"format is {file_format!r}, and this version of jaxrel reads format {FORMAT}")
    model = find_model(document["model"]) if "model" in document else None
    for key in document:
        if model and any(key == parameter.name for parameter in model.parameters):
            raise ValueError(f"{key} belongs under [parameters] or [sweep]")
        if key not in _KEYS:
            raise unknown_name("key", key, _KEYS)
    if model is None:
        raise ValueError(f'the top of the file needs model = "NAME", with one of {", ".join(MODELS)}')
    fixed, swept = _section(document, "parameters"), _section(document, "sweep")
    for name, written in fixed.items():
        if name in swept:
            raise ValueError(f"{name} is under both [parameters] and [sweep]")
        if is_axis(written):
            raise ValueError(f"{name} has several values, so it belongs under [sweep]")
    return _resolve(model, fixed, swept, overrides or {})


def _section(document: Mapping[str, Any], name: str) -> dict[str, Any]:
    section = document.get(name, {})
    if not isinstance(section, dict):
        raise ValueError(f"{name} must be a section, written [{name}]")
    return section


def _resolve(model: Model, in_fixed: Values, in_swept: Values, overrides: Values) -> Study:
    parameters = {parameter.name: parameter for parameter in model.parameters}
    given = {**in_swept, **in_fixed, **overrides}
    defaults = {name: p.default for name, p in parameters.items() if name not in given and p.default is not None}
    fixed, axes = {}, {}
    for name, written in (given | defaults).items():
        if name not in parameters:
            raise unknown_name("parameter", name, parameters)
        # An axis that is set to one value stays an axis, so that result files keep their columns.
        if name in in_swept or is_axis(written) or parameters[name].whole:
            axes[name] = axis_values(parameters[name], written)
        else:
            fixed[name] = single_value(parameters[name], written)

    switched = set(overrides)
    for name, parameter in parameters.items():
        if parameter.only_when:
            switch, wanted = parameter.only_when
            chosen = axes[switch].tolist() if switch in axes else [fixed.get(switch)]
            if not any(value in wanted for value in chosen):
                # An override has no way to delete a line, so a new family retires the old one's parameters.
                if name in overrides or (name in given and switch not in switched):
                    raise ValueError(f"{name} does not apply when {switch} is {' or '.join(map(str, chosen))}")
                if switch in switched:
                    switched.add(name)
                fixed.pop(name, None)
                axes.pop(name, None)
                continue
        if name not in fixed and name not in axes:
            raise ValueError(f"{name} is missing: {parameter.help}")
    return Study(model, fixed, axes)
