"""The names of currencies, of their pairs, and of the points of their curves."""

import functools
import re
from collections.abc import Sequence

from torchrisk.errors import InputError, suggest

CODES = frozenset(
    "AED ARS AUD BDT BGN BHD BRL CAD CHF CLP CNH CNY COP CZK DKK EGP EUR GBP HKD HRK HUF IDR ILS INR ISK JOD JPY KES "  # noqa: SIM905
    "KRW KWD KZT LKR MAD MXN MYR NGN NOK NZD OMR PEN PHP PKR PLN QAR RON RSD RUB SAR SEK SGD THB TRY TWD UAH USD VND "
    "XAG XAU ZAR".split()
)
MINOR = dict.fromkeys(("GBp", "GBX", "GBx", "gbx"), "GBP") | {"ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS", "USX": "USD"}
"""Hundredths of a currency, and the currency."""
UNCONVERTED = "Amounts are added up with no conversion. Set currency=USD, or another, to convert them."

_PAIR = re.compile(r"([A-Z]{3})[/._-]?([A-Z]{3})(?:=X| CURNCY)?")
_TENOR = re.compile(r"([A-Z]{3})\.(\d+(?:\.\d+)?)([my])")

Route = tuple[tuple[int, int], ...]
"""Pairs by their numbers, each with the power 1 or -1. The product of their prices converts an amount."""


def currency_code(name: str, value: object) -> str:
    """That of a whole currency, in capitals."""
    if (code := str(value).strip().upper()) not in CODES:
        hint = suggest(code[:20], sorted(CODES))
        raise InputError(
            f"{name} must be a currency's code such as USD, not {value!r}. {hint * hint.startswith('Did')}"
        )
    return code


@functools.lru_cache(2**14)
def pair_of(symbol: str) -> tuple[str, str] | None:
    """The currency that is priced, and the one that it is priced in.

    >>> pair_of("EUR/USD"), pair_of("USDJPY=X"), pair_of("GOOGLE")
    (('EUR', 'USD'), ('USD', 'JPY'), None)
    """
    match = _PAIR.fullmatch(symbol.upper())
    return (match[1], match[2]) if match and match[1] != match[2] and {match[1], match[2]} <= CODES else None


def route(symbols: Sequence[str], source: str, target: str) -> Route | None:
    """From one currency to another, through the fewest of the pairs among `symbols`.

    >>> route(["EURUSD", "A", "EURGBP"], "GBP", "USD")
    ((2, -1), (0, 1))
    """
    pairs = [(at, pair) for at, pair in enumerate(map(pair_of, symbols)) if pair]
    routes: dict[str, Route] = {source: ()}
    for currency in (queue := [source]):
        for at, (base, quote) in pairs:
            if currency in (base, quote) and (other := quote if currency == base else base) not in routes:
                routes[other] = (*routes[currency], (at, 1 if currency == base else -1))
                queue.append(other)
    return routes.get(target)


def is_derivable(symbol: str, symbols: Sequence[str]) -> bool:
    """Whether it is a pair that those among `symbols` give."""
    return (pair := pair_of(symbol)) is not None and route(symbols, *pair) is not None


def tenor_name(currency: str, years: float) -> str:
    """The symbol whose price is the discount factor for so many years from any day.

    >>> tenor_name("USD", 0.25), tenor_of("USD.10y")
    ('USD.3m', ('USD', 10.0))
    """
    return f"{currency}.{years:g}y" if years >= 1 else f"{currency}.{round(12 * years, 4):g}m"


def tenor_of(symbol: str) -> tuple[str, float] | None:
    match = _TENOR.fullmatch(symbol)
    is_tenor = match and match[1] in CODES and float(match[2])
    return (match[1], float(match[2]) / (12 if match[3] == "m" else 1)) if match and is_tenor else None
