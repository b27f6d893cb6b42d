"""What an estimate returns, and its file."""

import json
import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torchrisk.errors import InputError, listing
from torchrisk.files import write_whole
from torchrisk.proxies import ValueProxy

FORMAT = 1

SAMPLING = "sampling"
SAMPLING_AND_BIAS = "sampling_and_bias"


@dataclass(frozen=True)
class ErrorSplit:
    """What each source of error would make an interval's half-width on its own.

    The half-width is about sqrt(outer^2 + inner^2 + value^2) + bias.
    """

    outer: float
    """From the finite number of scenarios."""
    inner: float
    """From the noise of inner samples."""
    bias: float
    """Allowed for what the proxy gets wrong."""
    value: float = 0.0
    """From a simulated value today, and from the grid."""


@dataclass(frozen=True)
class Estimate:
    """One measure with its interval, which `covers` "sampling" error or "sampling_and_bias"."""

    name: str
    parameter: float | None
    estimate: float
    low: float
    high: float
    covers: str
    label: str
    bias: float | None = None
    """By how much the estimator expects the estimate to exceed the truth, if it can tell."""
    errors: ErrorSplit | None = None


@dataclass(frozen=True)
class Contribution:
    """One position's share of the measure `name` at `parameter`. The shares of a measure sum to its estimate."""

    position: int
    """Its place in the portfolio, from 0."""
    label: str
    name: str
    parameter: float
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Panel:
    """A plot of some `columns` of a table against its first."""

    title: str
    columns: list[str]
    log: bool = True


@dataclass(frozen=True)
class Table:
    """An estimator's own figures. The command prints them, and draws any `panels` to a file `name`.png."""

    name: str
    title: str
    columns: list[str]
    rows: list[list[str | float | None]]
    panels: list[Panel] = field(default_factory=list)


@dataclass(frozen=True)
class Cost:
    inner_samples: int
    scenarios: int
    seconds: float


@dataclass(frozen=True)
class Distribution:
    """The estimator's picture of the loss: P(loss > x) for each x of `losses`."""

    losses: list[float]
    exceedance: list[float]
    note: str | None = None
    """Where the picture is not to be trusted."""


@dataclass(frozen=True)
class Result:
    """Today's value, the measures, what they cost and what to beware of.

    `result["var"]` is the only VaR, and `result["var", 0.99]` one of several.
    """

    value: float | None
    value_low: float | None
    value_high: float | None
    estimator: str
    seed: int
    confidence: float
    measures: list[Estimate]
    cost: Cost
    warnings: list[str]
    details: dict[str, Any]
    """What the estimator chose or found, by name."""
    distribution: Distribution = field(repr=False)
    tolerance: float | None = None
    interrupted: bool = False
    """Whether the run was stopped by Ctrl-C, and this is what it had reached."""
    notes: list[str] = field(default_factory=list)
    """What the estimator chose, in sentences."""
    contributions: list[Contribution] = field(default_factory=list, repr=False)
    tables: list[Table] = field(default_factory=list, repr=False)
    proxy: ValueProxy | None = field(default=None, repr=False, compare=False)
    """The book's value at the horizon as `auto` fitted it. It has a file of its own, and is not in the JSON."""

    def __getitem__(self, key: str | tuple[str, float]) -> Estimate:
        found = [item for item in self.measures if key in (item.name, (item.name, item.parameter))]
        if len(found) != 1:
            held = listing((repr((item.name, item.parameter)) for item in self.measures), most=20)
            raise KeyError(f"{key!r} matches {len(found)} of the measures {held}")
        return found[0]

    def to_json(self) -> str:
        # A large book has too many contributions for the deep copies that `asdict` makes.
        content = asdict(replace(self, proxy=None, contributions=[])) | {
            "contributions": list(map(vars, self.contributions))
        }
        del content["proxy"]
        return json.dumps({"format": FORMAT, **content}, indent=1, allow_nan=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, whole or not at all."""
        write_whole({Path(path): self.to_json().encode()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a result.json."""
        try:
            data = json.loads(Path(path).read_bytes())
            version = data.pop("format")
            if version == FORMAT:
                data["measures"] = [_estimate(**item) for item in data["measures"]]
                data["contributions"] = [Contribution(**item) for item in data.get("contributions", [])]
                data["tables"] = [_table(**item) for item in data.get("tables", [])]
                data["cost"], data["distribution"] = Cost(**data["cost"]), Distribution(**data["distribution"])
                return cls(**data)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is not a whole torchrisk result") from None
        raise InputError(f"{path} has format {version!r}, and this release reads format {FORMAT}. Upgrade torchrisk")


def _estimate(errors: dict[str, float] | None = None, **fields: Any) -> Estimate:
    return Estimate(**fields, errors=None if errors is None else ErrorSplit(**errors))


def _table(panels: list[dict[str, Any]], **fields: Any) -> Table:
    return Table(**fields, panels=[Panel(**item) for item in panels])
