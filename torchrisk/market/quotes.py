"""Option chains as they were quoted, and the market that is fitted to them."""

import datetime
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchrisk.errors import InputError, number
from torchrisk.files import write_whole
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.surface import Smile, VolSurface

FORMAT = 1


class Quote(NamedTuple):
    symbol: str
    """The option's root, such as SPXW."""
    type: str
    expiry: datetime.date
    strike: float
    bid: float
    ask: float
    """NaN where there is none."""
    underlying: str
    is_american: bool
    origin: str = ""
    """Where it was given, for messages."""


@dataclass(frozen=True)
class Quotes:
    """The `rows` of chains that were quoted on `asof`, and the `spots` that their files give."""

    rows: Sequence[Quote] = field(repr=False)
    asof: datetime.date
    spots: Mapping[str, float] = field(default_factory=dict)
    source: str = "the quotes"
    warnings: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Surfaces(Mapping[str, VolSurface]):
    """Each underlying's `VolSurface` on `asof`, and the `rate` that they were fitted at."""

    by_symbol: Mapping[str, VolSurface]
    asof: datetime.date
    rate: float | ZeroCurve
    warnings: Sequence[str] = ()
    repriced: Sequence[tuple[Quote, float]] = field(default=(), repr=False)
    """Each quote that was kept, with the surface's price of it. This and the next are not saved."""
    set_aside: Sequence[tuple[Quote, str]] = field(default=(), repr=False)
    """The others, each with its reason."""

    def __getitem__(self, symbol: str) -> VolSurface:
        return self.by_symbol[symbol]

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_symbol)

    def __len__(self) -> int:
        return len(self.by_symbol)

    def to_json(self) -> str:
        surfaces = {
            symbol: {"spot": own.spot, "smiles": [smile._asdict() for smile in own.smiles]}
            for symbol, own in self.items()
        }
        rate = list(self.rate.rates.items()) if isinstance(self.rate, ZeroCurve) else self.rate
        terms = {"asof": str(self.asof), "rate": rate, "warnings": list(self.warnings), "surfaces": surfaces}
        return json.dumps({"format": FORMAT, "torchrisk": "market", **terms}, allow_nan=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        write_whole({Path(path): self.to_json().encode()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Surfaces":
        """From a market.json, or from the folder that has one."""
        file = Path(path) / "market.json" if Path(path).is_dir() else Path(path)
        try:
            saved = json.loads(file.read_bytes())
            if saved["torchrisk"] != "market":
                raise KeyError("market")
            if saved["format"] > FORMAT:
                raise InputError(f"{file} has format {saved['format']}, of a later torchrisk. Upgrade to read it")
            rate = ZeroCurve(dict(saved["rate"])) if isinstance(saved["rate"], list) else number("rate", saved["rate"])
            surfaces = {symbol: _surface(own) for symbol, own in saved["surfaces"].items()}
            return cls(surfaces, datetime.date.fromisoformat(saved["asof"]), rate, list(map(str, saved["warnings"])))
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}. Check the path") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{file} is no market that torchrisk calibrate wrote, or it is damaged") from None


def is_saved_market(path: Path) -> bool:
    return path.suffix.lower() == ".json" or (path / "market.json").is_file()


def _surface(saved: Mapping[str, Any]) -> VolSurface:
    smiles, start = [Smile(**own) for own in saved["smiles"]], 0.0
    for own in smiles:
        positive = own.time - start, own.forward, *own.local_vols, *own.vols, len(own.knots), len(own.strikes)
        fits = len(own.knots) == len(own.local_vols) and len(own.strikes) == len(own.vols)
        if not (fits and all(0 < x < math.inf for x in positive) and math.isfinite(sum([*own.knots, *own.strikes]))):
            raise ValueError(own)
        start = own.time
    if not smiles or not 0 < saved["spot"] < math.inf:
        raise ValueError(saved)
    return VolSurface(saved["spot"], smiles)
