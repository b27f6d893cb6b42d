"""The package's two errors, and the checks that raise the first."""

import difflib
import math
import re
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message says what, and what to do."""


class SimulationError(RuntimeError):
    """A run produced something that cannot be reported, such as a loss that is NaN."""


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, torch raises a plain RuntimeError, and so does Python for a thread with no room for its stack."""
    signs = "can't allocate memory", "not enough memory", "bad_alloc", "out of memory", "can't start new thread"
    # A GPU's error goes by its name, since this module must not import torch.
    is_said = type(error).__name__ == "OutOfMemoryError" or any(map(str(error).__contains__, signs))
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and is_said)


def out_of_memory_message(error: BaseException) -> str:
    asked = re.search(r"tried to allocate (\d+) bytes", str(error))
    size = f" with {size_in_words(int(asked[1]))} more to find" if asked else ""
    return f"out of memory{size}. Lower the budget or the scenarios, or run with more memory"


def size_in_words(size: float) -> str:
    """
    >>> size_in_words(2.5e9), size_in_words(4e15)
    ('2.5 GB', '4,000 TB')
    """
    unit, name = (1e12, "TB") if size >= 1e12 else (1e9, "GB") if size >= 1e9 else (1e6, "MB")
    return f"{float(f'{size / unit:.2g}'):,.12g} {name}"


def number(name: str, value: Any, *, least: float = -math.inf, most: float = math.inf, positive: bool = False) -> float:
    """`value` as a finite float within the given bounds."""
    try:
        result = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if positive and result <= 0:
        raise InputError(f"{name} must be above zero, not {result:g}")
    if not least <= result <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {bounds}, not {result:g}")
    return result


def whole_number(name: str, value: Any, *, least: float = 1, most: float = math.inf) -> int:
    """`value` as an int. Whole floats pass, because counts are written like 5e6."""
    result = number(name, value, least=least, most=most)
    if not result.is_integer():
        raise InputError(f"{name} must be a whole number, not {result:g}")
    return value if isinstance(value, int) else int(result)


def probability(name: str, value: Any) -> float:
    """`value` as a float strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.99, not {result:g}")
    return result


def flag(name: str, value: Any) -> bool:
    """`value` if it is a bool: any other text would count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """`value` if it is among `options`."""
    options = list(options)
    if value not in options:
        raise InputError(f"unknown {name} {value!r}. {suggest(value, options)}")
    return str(value)


def suggest(word: Any, options: Iterable[str]) -> str:
    """A sentence that offers the nearest of `options`, or lists them."""
    by_fold = {option.casefold(): option for option in options}
    near = difflib.get_close_matches(str(word).casefold(), by_fold, n=1, cutoff=0.75)
    if near:
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"Choose from {listing(by_fold.values(), most=20)}."


def listing(items: Iterable[str], most: int = 8) -> str:
    """Names joined by commas, cut short with a count of the rest."""
    names = list(items)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that a terminal or log cannot be misled by them."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
