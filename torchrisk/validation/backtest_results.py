"""What a backtest returns: forecasts beside losses, and how well they agree."""

import datetime
import json
import math
from collections import Counter
from dataclasses import asdict, dataclass, field

import numpy as np
from numpy.typing import NDArray

from torchrisk.measures import coverage
from torchrisk.measures.coverage import BASEL_DAYS, Ratio
from torchrisk.validation.trial_log import csv_bytes

FORMAT = 1


@dataclass(frozen=True)
class VarTest:
    """The exceptions, which are losses above the VaR at `level`."""

    level: float
    exceptions: int
    expected: float
    kupiec: Ratio
    independence: Ratio
    conditional_coverage: Ratio
    zone: str
    """The traffic light of the last 250 forecasts, or of all if they are fewer."""
    zone_exceptions: int
    zones: dict[str, float]
    """The share of all runs of 250 forecasts in each zone."""
    exact_p_values: dict[str, float] = field(default_factory=dict)
    """Of the three tests by name. Each ratio's own is the chi-squared approximation."""


@dataclass(frozen=True)
class ShortfallTest:
    """The mean loss over the mean ES at `level`, on the days that passed the VaR at that level. It should be 1."""

    level: float
    days: int
    ratio: float | None
    standard_error: float | None
    statistic: float | None = None
    """Acerbi and Szekely's Z2, which is below 0 where ES is too low. It needs an ES above 0 on every date."""
    p_value: float | None = None
    """The chance of one so low if the forecasts are right."""


@dataclass(frozen=True)
class Backtest:
    """Forecasts made on `dates`, by level, and the `losses` from then to `ends`."""

    dates: list[datetime.date] = field(repr=False)
    ends: list[datetime.date] = field(repr=False)
    losses: NDArray[np.float64] = field(repr=False)
    var: dict[float, NDArray[np.float64]] = field(repr=False)
    es: dict[float, NDArray[np.float64]] = field(repr=False)
    model: str
    warnings: list[str]
    tails: dict[float, NDArray[np.float64]] = field(default_factory=dict, repr=False)
    """For each ES, the forecasts' mean losses in equally likely parts of its tail [dates, parts]."""

    def exceptions(self, level: float) -> NDArray[np.bool_]:
        return self.losses > self.var[level]

    def var_test(self, level: float) -> VarTest:
        hits, span = self.exceptions(level), min(BASEL_DAYS, len(self.losses))
        counts = np.convolve(hits, np.ones(span, dtype=int), "valid").tolist()
        zones = Counter(coverage.traffic_light(count, span, level) for count in counts)
        return VarTest(
            level,
            int(hits.sum()),
            (1 - level) * len(hits),
            coverage.kupiec(hits, level),
            coverage.independence(hits),
            coverage.conditional_coverage(hits, level),
            coverage.traffic_light(counts[-1], span, level),
            counts[-1],
            {zone: zones[zone] / len(counts) for zone in ("green", "yellow", "red")},
            coverage.exact_p_values(hits, level),
        )

    def es_test(self, level: float) -> ShortfallTest:
        hits = self.exceptions(level)
        losses, forecasts = self.losses[hits], self.es[level][hits]
        test: tuple[float | None, float | None] = None, None
        if level in self.tails and (self.es[level] > 0).all():
            test = coverage.acerbi_szekely(self.losses, self.var[level], self.tails[level], level)
        if forecasts.sum() <= 0:
            return ShortfallTest(level, len(losses), None, None, *test)
        ratio = float(losses.sum() / forecasts.sum())
        if len(losses) < 2:
            return ShortfallTest(level, 1, ratio, None, *test)
        spread = float((losses - ratio * forecasts).std(ddof=1) / forecasts.mean())
        return ShortfallTest(level, len(losses), ratio, spread / math.sqrt(len(losses)), *test)

    def to_json(self) -> str:
        """The tests."""
        tests = [
            {
                name: item._asdict() if isinstance(item, Ratio) else item
                for name, item in vars(self.var_test(level)).items()
            }
            for level in self.var
        ]
        span = {"forecasts": len(self.dates), "start": str(self.dates[0]), "end": str(self.ends[-1])}
        found = {"var": tests, "es": [asdict(self.es_test(level)) for level in self.es], "warnings": self.warnings}
        return json.dumps({"format": FORMAT, "model": self.model, **span, **found}, indent=1, allow_nan=False) + "\n"

    def to_csv(self) -> bytes:
        """A row a forecast."""
        columns = {"date": self.dates, "end": self.ends, "loss": self.losses.tolist()}
        for level, values in self.var.items():
            columns |= {
                f"var_{level:g}": values.tolist(),
                f"exception_{level:g}": (1 * self.exceptions(level)).tolist(),
            }
        columns |= {f"es_{level:g}": values.tolist() for level, values in self.es.items()}
        return csv_bytes([list(columns), *zip(*columns.values(), strict=True)])
