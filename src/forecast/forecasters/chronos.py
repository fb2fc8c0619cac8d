"""Chronos-2, Amazon's pretrained forecaster, alone or blended with the default. It needs `skerry[pretrained]`."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forecast.errors import ForecastError
from forecast.forecasters.default import DefaultForecaster
from forecast.forecasters.protocol import Fan, Request
from forecast.forecasters.quantiles import REACH, fans_from_quantiles
from forecast.series import Series
from forecast.weather import Covariates

HUB_MODEL = "amazon/chronos-2"
_FILES = ("config.json", "model.safetensors")
_MAX_COVARIATES = 4  # each costs as much time as the series itself
_GET_WEIGHTS = (
    f"On a computer with internet, run `hf download {HUB_MODEL} --local-dir chronos-2`. Copy that folder here, and "
    'name it in the site file: [forecast] pretrained_model = "chronos-2".'
)


@dataclass(frozen=True)
class ChronosForecaster:
    """Chronos-2 gives the quantiles of each lead, and the default forecaster the course of the paths.

    Parameters
    ----------
    folder
        A folder with the model's `config.json` and `model.safetensors`. By default `amazon/chronos-2` is taken
        from Hugging Face's cache on this computer, and downloaded once (0.5 GB) if it is not there.
    share_of_default
        The default forecaster's weight in a blend of the two, from 0 to 1.
    context
        How many of the latest steps the model reads, up to 8,192. A fan's time grows in proportion.
    name
        The name under which a stored model finds its forecaster again.
    """

    folder: str | Path | None = None
    share_of_default: float = 0.0
    context: int = 2048
    name: str = "chronos"

    def __post_init__(self) -> None:
        if not 0 <= self.share_of_default <= 1 or self.context < 2:
            raise ForecastError(
                f"share_of_default must lie from 0 to 1 and context be at least 2 steps, but they are "
                f"{self.share_of_default} and {self.context}."
            )

    def identity(self) -> tuple[str, ...]:
        """What a forecast depends on beside the data: the weights' revision, and the versions of the libraries."""
        return _weights(str(self.folder or ""))[1], *map(metadata.version, ("chronos-forecasting", "torch"))

    def fit(self, training: Series) -> xr.Dataset:
        """Fit the default forecaster, choose the columns of weather, and note the weights. These are not changed."""
        folder, notes = str(Path(self.folder).resolve()) if self.folder else "", list[str]()
        revision, default = _weights(folder)[1], DefaultForecaster().fit(training)
        covariates = Covariates.of(training, notes).most_telling(_MAX_COVARIATES)
        past = covariates.latest(max(0, len(training) - self.context), len(training))
        description = f"Chronos-2 (revision {revision[:8]})" + f" with {len(past)} inputs of weather" * bool(len(past))
        if self.share_of_default:
            description += f", blended with {100 * self.share_of_default:.0f} % of: {default.attrs['description']}"
        else:
            default = default.drop_vars(["residual"], errors="ignore")
        stored = {"chronos_weather": (("chronos_covariate", "chronos_step"), past)} if len(past) else {}
        return default.assign(stored).assign_attrs(
            description=description,
            notes="\n".join(dict.fromkeys([*default.attrs.get("notes", "").splitlines(), *notes])),
            chronos_folder=folder,
            chronos_revision=revision,
            chronos_share_of_default=self.share_of_default,
            chronos_context=self.context,
            chronos_trained=len(training),
            chronos_covariates=covariates.to_json(),
        )

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        """Yield a fan for each origin, with the weights and the settings of the fit."""
        attrs = parameters.attrs
        pipeline = _pipeline(_weights(attrs["chronos_folder"], attrs["chronos_revision"])[0], attrs["chronos_revision"])
        quantiles, share = _quantiles(pipeline, parameters, series, request), float(attrs["chronos_share_of_default"])
        return fans_from_quantiles(np.array(pipeline.quantiles), quantiles, parameters, series, request, share)


def _quantiles(pipeline: Any, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[np.ndarray]:
    """Each origin on its own and always for 48 hours, since the model's answer depends on its batch and length."""
    attrs, length = parameters.attrs, min(series.steps(REACH), pipeline.model_prediction_length)
    covariates, trained = Covariates.from_json(series, attrs["chronos_covariates"]), int(attrs["chronos_trained"])
    weather = np.full((len(covariates.inputs), len(series)), np.nan)
    if len(weather):
        weather[:, trained - parameters.sizes["chronos_step"] : trained] = parameters["chronos_weather"].values
        weather[:, trained:] = covariates.latest(trained, len(series))
    for origin in request.origins:
        past = slice(max(0, origin - int(attrs["chronos_context"])), origin)
        ahead = np.reshape(covariates.at(np.array([origin]), origin + np.arange(length)[None]), (len(weather), length))
        if np.count_nonzero(~np.isnan(series.values[past])) < 2:
            request.shortfalls["Chronos had no recent readings, and the default forecaster stood in"] += 1
            yield np.empty((0, len(pipeline.quantiles)))
            continue
        if np.isnan(ahead[:, : request.horizon]).any():
            request.shortfalls["Chronos lacked the weather for some leads"] += 1
        yield predict(pipeline, series.values[past], weather[:, past], ahead)


def predict(pipeline: Any, readings: np.ndarray, past: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Quantiles (lead, level), given covariates (input, step) beside the readings and for the leads."""
    import torch

    task: dict[str, Any] = {"target": readings.astype(np.float32)}
    for key, table in (("past_covariates", past), ("future_covariates", ahead)) if len(past) else ():
        task[key] = {str(number): row.astype(np.float32) for number, row in enumerate(table)}
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # sums split over threads round differently
    try:
        return pipeline.predict([task], prediction_length=ahead.shape[1])[0][0].numpy().T.astype(float)
    finally:
        torch.set_num_threads(threads)


def _weights(folder: str, revision: str | None = None) -> tuple[Path, str]:
    """Where the weights lie, and their revision: the hub's commit, or a digest of the user's files."""
    if not all(map(find_spec, ("chronos", "torch"))):
        raise ForecastError(
            "The forecaster chronos needs the extra `pretrained`. In Skerry's folder, run "
            "`pip install '.[pretrained]'`; for an installed package, `pip install 'skerry[pretrained]'`."
        )
    if not folder:
        return (path := _from_hub(revision)), path.name
    if lacking := [name for name in _FILES if not Path(folder, name).is_file()]:
        raise ForecastError(f"The folder {folder} lacks {' and '.join(lacking)} of Chronos-2. {_GET_WEIGHTS}")
    found = _digest(*((path := Path(folder, name), path.stat().st_mtime_ns) for name in _FILES))
    if revision not in (None, found):
        raise ForecastError(f"The weights in {folder} are not those that the model was fitted with. Fit it again.")
    return Path(folder), found


@cache
def _from_hub(revision: str | None) -> Path:
    """A copy on this computer comes first, so a plant needs no network and its forecasts do not change unasked."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    def path(name: str) -> Path:
        kept = try_to_load_from_cache(HUB_MODEL, name, revision=revision)
        return Path(kept if isinstance(kept, str) else hf_hub_download(HUB_MODEL, name, revision=revision))

    try:
        return [path(name) for name in _FILES][-1].parent
    except Exception as error:  # the client raises its own errors, and those of its HTTP library
        raise ForecastError(
            f"The weights of {HUB_MODEL} could not be downloaded ({type(error).__name__}). {_GET_WEIGHTS}"
        ) from error


@cache
def _digest(*files: tuple[Path, int]) -> str:
    whole = hashlib.sha256()
    for path, _ in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()


@lru_cache(maxsize=1)
def _pipeline(folder: Path, revision: str) -> Any:
    from chronos import Chronos2Pipeline
    from transformers.utils import logging

    logging.disable_progress_bar()
    try:
        return Chronos2Pipeline.from_pretrained(str(folder), device_map="cpu")
    except Exception as error:  # each library that reads the files has errors of its own
        raise ForecastError(f"{folder} holds no model of Chronos-2 that loads ({error}). {_GET_WEIGHTS}") from error


CHRONOS = ChronosForecaster()
CHRONOS_BLEND = replace(CHRONOS, share_of_default=0.5, name="chronos-blend")
