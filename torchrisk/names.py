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
