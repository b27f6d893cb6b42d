"""Positions, and books of them."""

import datetime
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from torchrisk.errors import InputError, listing, number, suggest
from torchrisk.instruments.base import Instrument
from torchrisk.market.currencies import is_derivable
from torchrisk.names import Symbols
from torchrisk.times import as_date


class Stated(NamedTuple):
    """What a position's own row says besides its terms. A problem reconciles that with the market."""

    price: float | None = None
    """Of one unit."""
    value: float | None = None
    percents: tuple[str, ...] = ()
    """The terms that are shares of today's spot."""
    is_in_pence: bool = False
    """Whether the price and the levels are in a hundredth of their currency."""
    is_valued_in_pounds: bool = False
    """Whether the book is in the whole currency all the same."""


@dataclass(frozen=True)
class Position:
    """`quantity` contracts, each on `multiplier` units of `instrument`. Short positions are negative."""

    instrument: Instrument
    quantity: float = 1.0
    _: KW_ONLY
    multiplier: float = 1.0
    id: str | None = None
    price: float | None = None
    """Today's price of one unit. A plain option with no `implied_vol` takes the one that this implies."""
    origin: str | None = field(default=None, compare=False, repr=False)
    """Where the position was read, for messages."""
    is_style_assumed: bool = field(default=False, compare=False, repr=False)
    """Whether it is American only because listed options are. Where that cannot be priced, it is taken as European."""
    stated: Stated | None = field(default=None, compare=False, repr=False)
    is_settled_at_open: bool = field(default=False, compare=False, repr=False)
    """It then takes that series' vol from a chain that has two on its date."""
    labels: Mapping[str, str] | None = field(default=None, compare=False, repr=False)
    """What it belongs to, by the name of the grouping: such as {"desk": "Index"}."""
    currency: str | None = None
    """That in which it pays, if the model has a currency. By default it is its symbol's."""
    netting_set: str | None = None
    """The positions of one are set off against each other if the counterparty defaults."""

    def __post_init__(self) -> None:
        if not isinstance(self.instrument, Instrument):
            raise InputError(f"a position needs an Instrument, not {self.instrument!r}")
        object.__setattr__(self, "quantity", number("quantity", self.quantity))
        object.__setattr__(self, "multiplier", number("multiplier", self.multiplier, positive=True))
        if self.price is not None:
            object.__setattr__(self, "price", number("price", self.price, least=0))

    @property
    def units(self) -> float:
        return self.quantity * self.multiplier


class Portfolio:
    """A book of positions, held unchanged until the horizon.

    `asof` is the date from which the expiries were counted, if any. `warnings` are passed on to every result.

    >>> from torchrisk.instruments import Call, Share
    >>> Portfolio([Position(Share("A"), 100), Position(Call("A", strike=105, expiry=0.5), -1, multiplier=100)])
    Portfolio(2 positions)
    """

    def __init__(
        self, positions: Iterable[Position], *, asof: datetime.date | str | None = None, warnings: Iterable[str] = ()
    ) -> None:
        self.positions = tuple(positions)
        self.asof = None if asof is None else as_date("asof", asof)
        self.warnings = tuple(warnings)
        if not self.positions:
            raise InputError("a portfolio needs at least one position")
        for position in self.positions:
            if not isinstance(position, Position):
                raise InputError(f"a portfolio holds Position(instrument, quantity) objects, not {position!r}")

    def __iter__(self) -> Iterator[Position]:
        return iter(self.positions)

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"Portfolio({len(self)} positions)"

    @property
    def symbols(self) -> tuple[str, ...]:
        """The symbols that need prices, in order of first use."""
        return tuple(dict.fromkeys(symbol for position in self for symbol in position.instrument.symbols))

    @functools.cached_property
    def on_curves(self) -> dict[int, str]:
        """The numbers of the positions that are valued on curves, with their symbols."""
        return {at: own.instrument.symbol for at, own in enumerate(self) if own.instrument.is_on_curves}

    def describe(self, index: int) -> str:
        """Position number `index`, as a message should name it."""
        position = self.positions[index]
        return position.origin or f"position {position.id or index + 1!r}"

    def require_symbols(self, known: Sequence[str], source: str) -> None:
        """Refuse the book unless `source`, which has the `known` symbols, covers it."""
        names = Symbols(known)
        missing = [
            (index, symbol)
            for index, position in enumerate(self)
            for symbol in position.instrument.symbols
            if names.find(symbol) is None and not is_derivable(symbol, known)
        ]
        if missing:
            index, symbol = missing[0]
            others = list(dict.fromkeys(repr(other) for _, other in missing if other != symbol))
            raise InputError(
                f"{self.describe(index)}, column symbol: {symbol!r} is not in {source}. Add it there or correct it. "
                + suggest(symbol, known)
                + (f" Also missing: {listing(others)}." if others else "")
            )
