"""Numbers, rounded to the digits that their intervals support."""

import math
import re

from torchrisk.estimators.result import Estimate


def rounded(estimate: float, low: float, high: float) -> tuple[str, str, str]:
    """The three numbers, to two digits of the interval's half-width, and at most eight digits.

    >>> rounded(123456.789, 123300.1, 123613.4)
    ('123,457', '123,300', '123,613')
    """
    size = max(abs(estimate), abs(low), abs(high))
    step = max((high - low) / 2, size * 1e-6, 1e-9 * (size > 0))
    decimals = min(max(1 - math.floor(math.log10(step)), 0), 14) if step > 0 else 0
    first, second, third = (f"{value:z,.{decimals}f}" for value in (estimate, low, high))
    return first, second, third


def amount(value: float, scale: float | None = None) -> str:
    """An exact number, to five digits of `scale`, by default its own size.

    >>> amount(1234567.8), amount(0.25), amount(-0.004, 1000)
    ('1,234,568', '0.25', '0.0')
    """
    size = abs(value if scale is None else scale)
    text = f"{value:z,.{min(max(4 - math.floor(math.log10(size)), 0), 12) if size else 0}f}"
    return text.rstrip("0").rstrip(".") if scale is None and "." in text else text


def spreadsheet_text(cell: object) -> object:
    """A quote in front keeps a spreadsheet from taking a name for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def scientific(value: float) -> str:
    """Two digits and a short exponent.

    >>> scientific(0.0000123), scientific(4e6)
    ('1.2e-5', '4.0e6')
    """
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:.1e}")


def caption(estimate: Estimate) -> str:
    """A measure with its interval, on one line."""
    value, low, high = rounded(estimate.estimate, estimate.low, estimate.high)
    return f"{estimate.label}: {value} ({low} to {high})"
