"""What the root of a listed option says: its underlying, whether that is an index, and whether it is standard."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchrisk.names import Symbols

MULTIPLIER, MINI_MULTIPLIER = 100, 10
# For a root: the index that it is on, and how many times the root's own level that is.
_INDEXES = {
    **dict.fromkeys(("SPX", "SPXW", "SPXQ", "SPXPM"), ("SPX", 1)),
    **dict.fromkeys(("NDX", "NDXP"), ("NDX", 1)),
    **dict.fromkeys(("RUT", "RUTW", "RUTQ"), ("RUT", 1)),
    **dict.fromkeys(("OEX", "XEO"), ("OEX", 1)),
    **dict.fromkeys(("VIX", "VIXW"), ("VIX", 1)),
    **{"XSP": ("SPX", 10), "XND": ("NDX", 100), "NQX": ("NDX", 5), "MRUT": ("RUT", 10), "DJX": ("DJI", 100)},
    **{root: (root, 1) for root in ("RUI", "RLG", "RLV", "MXEA", "MXEF", "SOX", "XAU", "OSX", "HGX", "UTY", "BKX")},
}
_AMERICAN_INDEXES = ("OEX",)
_NUMBERED = re.compile(r"([A-Z][A-Z./-]*)(\d)")


class Listing(NamedTuple):
    symbol: str
    """The underlying, as the market spells it if that is known."""
    is_index: bool = False
    is_american_index: bool = False
    scale: int = 1
    """The underlying's price over the level that the strike is on."""
    is_mini: bool = False
    is_adjusted: bool = False


class Listings:
    """Finds the underlyings of roots among a market's `symbols`, if those are known."""

    def __init__(self, symbols: Sequence[str] | None) -> None:
        self._symbols, self._names, self._seen = symbols, Symbols(symbols or ()), dict[tuple[str, str], Listing]()

    def __call__(self, root: str, underlying: str = "") -> Listing:
        """`underlying` is what the row itself names, if anything."""
        if (root, underlying) not in self._seen:
            self._seen[root, underlying] = self._listing(root, underlying)
        return self._seen[root, underlying]

    def _listing(self, root: str, underlying: str) -> Listing:
        plain = root.lstrip("$^").removesuffix(".X")
        if plain in _INDEXES:
            index, scale = _INDEXES[plain]
            own = self._found(underlying or root) or (None if underlying else self._found(plain))
            symbol = own or underlying or self._found(index) or (index if scale == 1 else root)
            is_whole_index = Symbols([symbol]).find(index) is not None
            return Listing(symbol, True, plain in _AMERICAN_INDEXES, scale if is_whole_index else 1)
        if (match := _NUMBERED.fullmatch(root)) is None:
            return Listing(underlying or self._found(root) or root, is_index=root != plain)
        is_mini = match[2] == "7"
        symbol = underlying or self._found(root) or self._found(match[1]) or (match[1] if is_mini else root)
        return Listing(symbol, is_mini=is_mini, is_adjusted=not is_mini)

    def _found(self, name: str) -> str | None:
        place = self._names.find(name)
        return None if place is None or self._symbols is None else self._symbols[place]
