"""A model with values for its parameters, checked and ready to run."""

import itertools
import json
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxrel.study.model import Model
from jaxrel.study.sweep import sweep


@dataclass(frozen=True)
class Study:
    """Making one checks every value, since inside the sweep a bad one could only become a status."""

    model: Model
    fixed: dict[str, Any]
    axes: dict[str, np.ndarray]

    def __post_init__(self) -> None:
        static = {name: self.axes[name].tolist() for name in self._static if name in self._swept}
        traced = {name: values for name, values in self._swept.items() if name not in static}
        first = self._shared | {name: values[0] for name, values in traced.items()}
        with jax.enable_x64(True):
            for case in itertools.product(*static.values()):
                point = first | dict(zip(static, case, strict=True))
                self.model.build(point)
                for name, values in traced.items():
                    self.model.build(point | {name: values})

    def run(self, *, progress: bool | None = None) -> xr.Dataset:
        """The results, with the model's name and fixed values among their attributes."""
        model = self.model
        results = sweep(
            lambda **point: model.evaluate(model.build(point)),
            self._swept,
            fixed=self._shared,
            static=self._static,
            output_axes=model.output_axes(self._shared) if model.output_axes else None,
            progress=progress,
        )
        for name, caption in model.headline.items():
            results[name].attrs["long_name"] = caption
        results.attrs = {
            "model": model.name,
            # Through text, because JSON has no infinity.
            "parameters": json.dumps({k: str(v) if v in (np.inf, -np.inf) else v for k, v in self.fixed.items()}),
            "jaxrel_version": version("jaxrel"),
        }
        return results

    @property
    def _swept(self) -> dict[str, np.ndarray]:
        whole = {parameter.name for parameter in self.model.parameters if parameter.whole}
        return {name: values for name, values in self.axes.items() if name not in whole}

    @property
    def _shared(self) -> dict[str, Any]:
        return self.fixed | {name: values for name, values in self.axes.items() if name not in self._swept}

    @property
    def _static(self) -> list[str]:
        return [p.name for p in self.model.parameters if p.is_static and p.name in self.fixed | self.axes]
