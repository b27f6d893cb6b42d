"""The currencies that a table names. Several are worth a warning, which a model with a currency takes back."""

from torchrisk.errors import listing
from torchrisk.market.currencies import MINOR, UNCONVERTED
from torchrisk.tables.numbers import MISSING
from torchrisk.tables.table import Table

CURRENCY_TITLES = (
    *("ccy", "currency_primary", "currency_code", "local_currency", "trading_currency", "price_currency"),
    *("curr", "crncy", "curcdd"),
)


def currency_warning(source: str, found: set[str]) -> list[str]:
    return [f"{source} is in {listing(sorted(found))}. {UNCONVERTED}"] * (len(found) > 1)


def mixed_currencies(table: Table) -> list[str]:
    """The warning for a table of prices, in which pence beside pounds are two currencies."""
    at = table.find(["currency"], {"currency": CURRENCY_TITLES}, repeatable=["currency"]).get("currency")
    names = set() if at is None else {row.cells[at] for row in table.rows if row.cells[at].isalpha()}
    found = {name if name in MINOR else name.upper() for name in names if name.lower() not in MISSING}
    return currency_warning(table.source, found)
