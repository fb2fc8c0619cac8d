"""What the default forecaster learns, and its stored form."""

import json
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from forecast.adaptive.backbone import Backbone
from forecast.adaptive.calibration import BandMisses
from forecast.adaptive.grid import OriginGrid
from forecast.adaptive.guidance.guide import Guide
from forecast.adaptive.guidance.shapes import Shapes
from forecast.adaptive.holidays import Holidays
from forecast.adaptive.library import ErrorLibrary
from forecast.adaptive.linear_weather import LinearWeather
from forecast.adaptive.predictor import Predictor, Refinement
from forecast.adaptive.signals import SeriesSignals
from forecast.adaptive.tails import UsualTails
from forecast.sarima.order import SarimaOrder
from forecast.series import DAY, Series
from forecast.storing import arrays_of, if_stored

REACH = 2 * DAY
_STAGE_DIMENSIONS = {"regression": ("input", "lead"), "share": ("lead",), "spread": ("spread_input", "lead")}


@dataclass(frozen=True, eq=False)
class FullModel:
    """Everything that is taken from the training data. Models of format 1 have `bends` in place of a `guide`."""

    centre: float
    unit: float
    order: SarimaOrder
    coefficients: np.ndarray
    stages: list[Refinement]
    library: ErrorLibrary
    tails: UsualTails | None
    holidays: Holidays | None
    guide: Guide | None
    shapes: Shapes | None
    misses: BandMisses | None
    bends: dict[str, list[float]] = field(default_factory=dict)

    @property
    def uses_weather(self) -> bool:
        return len(self.stages) > 1

    def predictor(self, series: Series) -> Predictor:
        reach = series.steps(REACH)
        signals = SeriesSignals(series, reach, self.centre, self.unit, self.holidays)
        backbone = Backbone(signals, self.order, self.coefficients)
        if series.weather is None or not self.uses_weather:
            return Predictor(signals, backbone, None)
        if self.guide is None:
            return Predictor(signals, backbone, LinearWeather(signals, self.bends))
        since = int(OriginGrid.of(series).positions(self.library.stop, self.library.stop + 1)[0])
        return Predictor(signals, backbone, self.guide.guidance(signals, reach, since))

    def to_dataset(self) -> xr.Dataset:
        variables: dict[str, tuple] = {
            "coefficient": ("term", self.coefficients),
            "traits": (("trait", "origin"), self.library.traits),
            "errors": (("origin", "lead"), self.library.errors),
        }
        for number, stage in enumerate(self.stages):
            for name, (*inputs, lead) in _STAGE_DIMENSIONS.items():
                variables[f"{name}_{number}"] = ([f"{dim}_{number}" for dim in inputs] + [lead], getattr(stage, name))
        for prefix, part in (
            ("tail", self.tails),
            ("holiday", self.holidays),
            ("shape", self.shapes),
            ("miss", self.misses),
        ):
            variables |= arrays_of(part, prefix) if part else {}
        guide = self.guide.to_dataset() if self.guide else xr.Dataset()
        return guide.assign(variables).assign_attrs(
            centre=self.centre, unit=self.unit, order=self.order.model_dump_json(), first_origin=self.library.first
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "FullModel":
        attrs, stages = dataset.attrs, range(2 if "share_1" in dataset else 1)
        return cls(
            float(attrs["centre"]),
            float(attrs["unit"]),
            SarimaOrder.model_validate_json(attrs["order"]),
            dataset["coefficient"].values,
            [Refinement(*(dataset[f"{name}_{number}"].values for name in _STAGE_DIMENSIONS)) for number in stages],
            ErrorLibrary(int(attrs["first_origin"]), dataset["traits"].values, dataset["errors"].values),
            if_stored(UsualTails, dataset, "tail"),
            if_stored(Holidays, dataset, "holiday"),
            Guide.from_dataset(dataset),
            if_stored(Shapes, dataset, "shape"),
            if_stored(BandMisses, dataset, "miss"),
            json.loads(attrs.get("weather", "{}")),
        )
