"""The currencies that a table names. They are not converted, so several of them are worth a warning."""

from torchrisk.errors import listing
from torchrisk.tables.numbers import MISSING
from torchrisk.tables.table import Table

CURRENCY_TITLES = (
    *("ccy", "currency_primary", "currency_code", "local_currency", "trading_currency", "price_currency"),
    *("curr", "crncy", "curcdd"),
)
MINOR = dict.fromkeys(("GBp", "GBX", "GBx", "gbx"), "GBP") | {"ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS", "USX": "USD"}
"""Hundredths of a currency, and the currency."""


def currency_warning(source: str, found: set[str]) -> list[str]:
    return [f"{source} is in {listing(sorted(found))}. Amounts are added up with no conversion."] * (len(found) > 1)


def mixed_currencies(table: Table) -> list[str]:
    """The warning for a table of prices, in which pence beside pounds are two currencies."""
    at = table.find(["currency"], {"currency": CURRENCY_TITLES}, repeatable=["currency"]).get("currency")
    names = set() if at is None else {row.cells[at] for row in table.rows if row.cells[at].isalpha()}
    found = {name if name in MINOR else name.upper() for name in names if name.lower() not in MISSING}
    return currency_warning(table.source, found)
