"""What `simulate_exposure` returns, and its file."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchrisk.errors import InputError
from torchrisk.exposure.book import ALL
from torchrisk.files import write_whole

FORMAT = 1


class Point(NamedTuple):
    netting_set: str
    time: float
    name: str
    estimate: float
    low: float
    high: float


class Adjustment(NamedTuple):
    netting_set: str
    name: str
    estimate: float
    low: float
    high: float


class TradeShare(NamedTuple):
    """One position's share of its netting set's CVA."""

    position: str
    netting_set: str
    estimate: float
    low: float
    high: float


class Sensitivity(NamedTuple):
    """Of the book's CVA, for a change of 1."""

    symbol: str
    greek: str
    estimate: float
    low: float
    high: float


class MarginTest(NamedTuple):
    """The share of fresh paths, over all dates, whose gain passed the margin. It should be 1%."""

    netting_set: str
    bucket: str
    estimate: float
    low: float
    high: float


_ROWS: dict[str, Any] = {"adjustments": Adjustment, "profiles": Point, "shares": TradeShare}
_ROWS |= {"sensitivities": Sensitivity, "margin_tests": MarginTest}


@dataclass(frozen=True)
class Exposure:
    """`exposure["cva"]` is the book's, and `exposure["cva", name]` a netting set's."""

    value: float
    warnings: list[str]
    cost: dict[str, float]
    adjustments: list[Adjustment]
    profiles: list[Point] = field(repr=False)
    shares: list[TradeShare] = field(repr=False)
    sensitivities: list[Sensitivity] = field(repr=False)
    margin_tests: list[MarginTest] = field(repr=False)
    confidence: float
    quantile: float
    seed: int

    def __getitem__(self, key: str | tuple[str, str]) -> Adjustment:
        name, whose = (key, ALL) if isinstance(key, str) else key
        for own in self.adjustments:
            if (own.name, own.netting_set) == (name, whose):
                return own
        raise KeyError(key)

    @property
    def netting_sets(self) -> list[str]:
        return list(dict.fromkeys(own.netting_set for own in self.profiles))

    def profile(self, name: str, netting_set: str | None = None) -> Sequence[Point]:
        """That of a netting set, by default the first."""
        whose = netting_set or self.profiles[0].netting_set
        return [own for own in self.profiles if (own.name, own.netting_set) == (name, whose)]

    def to_json(self) -> str:
        content = {name: [row._asdict() for row in own] if name in _ROWS else own for name, own in vars(self).items()}
        return json.dumps({"format": FORMAT, **content}, allow_nan=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        write_whole({Path(path): self.to_json().encode()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Exposure":
        """Read an exposure.json."""
        try:
            content = json.loads(Path(path).read_bytes())
            if (version := content.pop("format")) != FORMAT:
                raise InputError(f"{path} has format {version}, of a later torchrisk. Upgrade to read it")
            return cls(**content | {name: [kind(**row) for row in content[name]] for name, kind in _ROWS.items()})
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is no exposure.json, or it is damaged") from None
