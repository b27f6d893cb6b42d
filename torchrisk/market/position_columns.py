"""What desks and brokers call the columns of a positions table, and the types and sides in them."""

from collections.abc import Iterable, Mapping

from torchrisk.errors import InputError, one_of, suggest
from torchrisk.market.numbers import MISSING
from torchrisk.market.table import Aliases, Table, key
from torchrisk.names import Names


def _words(groups: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    return {name: tuple(words.split()) for name, words in groups.items()}


def _meanings(groups: Mapping[str, str]) -> dict[str, str]:
    return {word: name for name, words in _words(groups).items() for word in words}


ALIASES = _words(
    {
        "id": "trade_id position_id deal_id tradeid trade deal ref reference label",
        "symbol": "ticker option_symbol occ_symbol ticker_symbol symbol/cusip financial_instrument instrument "
        "security contract asset stock ric underlying underlier underlying_symbol",
        "underlying": "underlier underlying_symbol underlyingsymbol underlying_ticker",
        "type": "instrument_type security_type product_type asset_type sectype sec_type product kind asset_class "
        "assetclass asset_category instrument option_type put/call call/put",
        "right": "put/call call/put put_call call_put putcall option_type c/p p/c cp cp_flag",
        "style": "exercise exercise_style exercise_type option_style",
        "settlement": "settlement_type settlement_style settlement_method settle_type delivery delivery_type",
        "quantity": "qty net_quantity position net_position pos shares units contracts lots size holding",
        "side": "long/short buy/sell long_short buy_sell b/s l/s direction position",
        "strike": "strike_price strikeprice exercise_price",
        "expiry": "expiration expiration_date expiry_date maturity maturity_date exp_date exp expires",
        "multiplier": "mult contract_size contract_multiplier lot_size",
        "barrier": "barrier_level",
        "price": "last_price mark mark_price markprice market_price last mid",
        "implied_vol": "iv implied_volatility impl_vol ivol vol volatility",
        "market_value": "mkt_val mkt_value current_value position_value value",
        "currency": "ccy",
    }
)
EXTRAS = ("underlying", "right", "style", "settlement", "side", "market_value", "currency")
"""Columns that are no term of a position, but bear on its terms."""

TYPE_NAMES = _meanings(
    {
        "share": "shares stock stocks stk equity equities eq common_stock etf etfs etfs_&_closed_end_funds adr reit "
        "fund mutual_fund mutual_funds",
        "cash": "cash_and_money_market cash_&_money_market money_market",
        "option": "options opt equity_option stock_option index_option equity_and_index_options vanilla european",
        "call": "c calls call_option european_call",
        "put": "p puts put_option european_put",
        "autocallable": "autocall worst_of_autocallable",
        "digital_call": "binary_call",
        "digital_put": "binary_put",
    }
)
SIDES = _meanings({"long": "long l buy b bought bot", "short": "short s sell sold sld written"})
STYLES = _meanings({"european": "european e eu euro", "american": "american a am amer", "bermudan": "bermudan"})

SETTLEMENTS = _meanings(
    {"physical": "physical p phys physically_settled delivery deliverable shares", "cash": "cash c cash_settled"}
)
_REMEDY = ". Rename one, or name it with +columns.{}=NAME"


def with_own(own: Mapping[str, str | None]) -> Aliases:
    """The aliases, with a user's `own` names of columns."""
    return ALIASES | {name: (key(str(title)), *ALIASES.get(name, ())) for name, title in own.items() if title}


def position_columns(table: Table, terms: Iterable[str], own: Mapping[str, str | None]) -> dict[str, int]:
    """The places of the `terms` and extras that the table has. `own` gives a column's title, or None for no column."""
    known = list(dict.fromkeys([*terms, *EXTRAS]))
    chosen = {one_of("key of columns", name, known): _place(table, title) for name, title in own.items()}
    # With `underlying` left out, it can stand for the symbol.
    found = table.find((name for name in known if name != "underlying"), ALIASES) | table.find(["underlying"], ALIASES)
    places = {name: at for name, at in found.items() if name not in chosen and at not in chosen.values()}

    def holds_only(name: str, words: Iterable[str]) -> bool:
        return name in places and {key(row.cells[places[name]]) for row in table.rows} <= {*words, *MISSING, "_"}

    if places.get("side", -1) == places.get("quantity"):
        if holds_only("side", SIDES):
            others = {"quantity": [name for name in ALIASES["quantity"] if name != "position"]}
            places = {name: at for name, at in places.items() if name != "quantity"} | table.find(others, others)
        else:
            del places["side"]
    elif "side" in places and key(table.header[places["side"]]) == "position" and not holds_only("side", SIDES):
        del places["side"]
    if "right" not in places and holds_only("side", ("call", "put", "c", "p")):
        places["right"] = places.pop("side")
    # Elsewhere that title stands over a trade's settlement date, or over AM and PM.
    if "settlement" in places and all(
        (not key(cell := row.cells[places["settlement"]]).isalpha() and key(cell) not in SETTLEMENTS)
        or key(cell) in ("am", "pm")
        for row in table.rows
    ):
        del places["settlement"]
    # Some brokers' Type is that of the account, and "Cash" there is no cash.
    is_brokers = any(key(title).startswith("account") for title in table.header) and "price" in places
    if holds_only("type", ("cash", "margin", "short")) and (is_brokers or not holds_only("type", ("cash",))):
        del places["type"]
    for name, first in (("type", "symbol"), ("underlying", "symbol"), ("right", "type")):
        if name in places and places[name] == places.get(first):
            del places["type" if name == "right" else name]
    places |= {name: at for name, at in chosen.items() if at is not None}
    table.require(("symbol", "quantity"), places, _REMEDY)
    table.warn_unused(places.values(), known)
    return places


def _place(table: Table, title: str | None) -> int | None:
    if title is not None and Names(table.header).find(str(title)) is None:
        raise InputError(f"{table.source} has no column {title!r}. {suggest(title, table.header)}")
    return None if title is None else Names(table.header).find(str(title))
