"""How a monitor fares on paths that it has not seen."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.monitoring.store import PathStore
from torchrisk.proxies.chances import ChanceFit

_EDGES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9)


class Band(NamedTuple):
    """The states whose predicted probability lies between `low` and `high`."""

    low: float
    high: float
    states: int
    predicted: float
    observed: float
    """The share of them whose path reached the threshold."""
    error: float
    """The standard error of `observed` less `predicted`. One path's states share their outcome, and count as one."""


@dataclass(frozen=True)
class Calibration:
    """Predictions at every date of the held-out `paths`, against where those ended."""

    method: str
    paths: int
    bands: list[Band]
    brier: float
    """The mean square of outcome less prediction."""
    constant_brier: float
    """That of always predicting the share of paths that reach the threshold."""
    rmse: dict[str, float] = dataclasses.field(default_factory=dict)
    """For each method that was tried, its measured error in probability, if a value proxy gave the labels."""

    def summary(self) -> dict[str, Any]:
        return {"format": 1, **vars(self), "bands": [band._asdict() for band in self.bands]}


def residuals(fit: ChanceFit, store: PathStore, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """Predictions [dates, paths], outcomes [paths], and whether a path has begun [dates, paths]."""
    dates = range(len(store.times) - 1)
    chances = [fit(store.times[date].expand(len(store)), store.observed(date), 0.0).probability for date in dates]
    present = store.first_dates <= torch.arange(len(dates), device=store.times.device)[:, None]
    return torch.stack(chances).where(present, 0), (store.losses().mean(dim=0) >= threshold).double(), present


def path_scores(fit: ChanceFit, store: PathStore, threshold: float) -> Tensor:
    """Each path's sum of squared residuals [paths]."""
    chances, outcomes, present = residuals(fit, store, threshold)
    return ((outcomes - chances).square() * present).sum(dim=0)


def calibrate(method: str, fit: ChanceFit, store: PathStore, threshold: float, rmse: dict[str, float]) -> Calibration:
    chances, outcomes, present = residuals(fit, store, threshold)
    places, edges, bands = torch.bucketize(chances, chances.new_tensor(_EDGES)), (0.0, *_EDGES, 1.0), []
    for place in range(len(edges) - 1):
        inside = present & (places == place)
        if count := int(inside.sum()):
            predicted, observed = (float((inside * values).sum()) / count for values in (chances, outcomes))
            by_path = (inside * (outcomes - chances - (observed - predicted))).sum(dim=0)
            # With few hits the residuals say little, so the error is at least what the prediction implies.
            sizes = inside.sum(dim=0).double()
            error = (
                float(max(by_path.norm(), sizes.norm() * math.sqrt(predicted * (1 - predicted)), sizes.max() / 2))
                / count
            )
            bands.append(Band(edges[place], edges[place + 1], count, predicted, observed, error))
    brier = float(((outcomes - chances).square() * present).sum() / present.sum())
    return Calibration(method, len(store), bands, brier, float(outcomes.var(correction=0)), rmse)
