"""Names for bands of probability."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from torchrisk.errors import InputError, number


def checked_ratings(ratings: Mapping[str, float] | None, level: float) -> list[list[Any]]:
    """Pairs of a name and its greatest probability, in rising order. By default: safe up to `level`, then dangerous.

    >>> checked_ratings({"red": 1, "green": 0.01}, 0.05)
    [['green', 0.01], ['red', 1.0]]
    """
    if ratings is None:
        return [["safe", level], ["dangerous", 1.0]]
    example = "such as {green: 0.01, amber: 0.1, red: 1}"
    if not isinstance(ratings, Mapping) or not ratings:
        raise InputError(f"ratings must map names to their greatest probabilities, {example}, not {ratings!r}")
    pairs = sorted((number(f"rating {name!r}", bound, least=0, most=1), str(name)) for name, bound in ratings.items())
    if pairs[-1][0] != 1 or any(first[0] == second[0] for first, second in pairwise(pairs)):
        raise InputError(f"ratings need distinct probabilities, of which the greatest is 1, {example}")
    return [[name, bound] for bound, name in pairs]
