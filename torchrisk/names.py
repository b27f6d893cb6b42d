"""Finds symbols as people write them."""

import re
from collections.abc import Iterable


def natural_order(name: str) -> tuple[str, str]:
    """A key that sorts S2 before S10, whatever the letter case."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name


class Names:
    """Distinct names in order. Letter case matters only between names that differ in nothing else."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {name: index for index, name in enumerate(names)}
        self._folded: dict[str, int | None] = {}
        for name, index in self._exact.items():
            self._folded[name.casefold()] = None if name.casefold() in self._folded else index

    def find(self, name: str) -> int | None:
        """The place of `name`, if it is there."""
        return self._exact.get(name, self._folded.get(name.casefold()))


INDEX_NAMES = {
    own[0]: own
    for own in map(
        str.split,
        (
            "SPX ^SPX $SPX .SPX ^GSPC GSPC .INX $SPX.X SP500 SPXW",
            "NDX ^NDX $NDX .NDX $NDX.X NDXP",
            "RUT ^RUT $RUT .RUT $RUT.X RTY RUTW",
            "OEX ^OEX $OEX .OEX ^SP100 XEO",
            "DJI ^DJI $DJI .DJI INDU DJIA",
            "VIX ^VIX $VIX .VIX $VIX.X VIXW",
        ),
    )
}
"""What vendors call an index, and the roots of options on it."""
MORNING_ROOTS = frozenset(("SPX", "NDX", "RUT", "DJX"))
"""Those whose options settle at the open of their last day."""
_INDEX_OF = {name: own for own in INDEX_NAMES.values() for name in own}
_VENDORS_SUFFIX = re.compile(r"( U[SNWQP])? Equity$|\.US$|_us_[dwm]$", re.IGNORECASE)
_SHARE_CLASS = re.compile(r"([A-Z]{2,5})[./ -]?([ABC])")


class Symbols(Names):
    """A market's symbols. One that is not there is looked for under its other spellings: BRK.B, or ^GSPC for SPX."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__(names := list(names))
        # Bloomberg and Stooq add to a ticker. Nothing is found by one that two symbols share.
        bare: dict[str, int | None] = {}
        for index, name in enumerate(names):
            if (own := _VENDORS_SUFFIX.sub("", name).casefold()) not in self._folded:
                bare[own] = None if own in bare else index
        self._folded |= bare

    def find(self, name: str) -> int | None:
        if (place := super().find(name)) is not None:
            return place
        plain = _VENDORS_SUFFIX.sub("", name).upper().removesuffix(" INDEX")
        others = [plain, *_INDEX_OF.get(plain, ()), *(f"{own} Index" for own in _INDEX_OF.get(plain, ()))]
        if match := _SHARE_CLASS.fullmatch(plain):
            others += [match[1] + mark + match[2] for mark in (".", "-", "/", " ", "")]
        return next((place for place in map(super().find, others) if place is not None), None)
