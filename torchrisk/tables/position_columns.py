"""What desks and brokers call the columns of a positions table, and the types and sides in them."""

import re
from collections.abc import Container, Iterable, Mapping
from itertools import chain, product

from torchrisk.errors import InputError, listing, one_of, suggest
from torchrisk.names import Names
from torchrisk.tables.currencies import CURRENCY_TITLES
from torchrisk.tables.numbers import MISSING
from torchrisk.tables.option_symbols import is_option_symbol
from torchrisk.tables.table import Aliases, Table, key


def _words(groups: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    return {name: tuple(words.split()) for name, words in groups.items()}


def _meanings(groups: Mapping[str, str]) -> dict[str, str]:
    return {word: name for name, words in _words(groups).items() for word in words}


ALIASES = _words(
    {
        "id": "trade_id position_id deal_id tradeid trade deal ref reference label",
        "symbol": "ticker option_symbol occ_symbol ticker_symbol symbol/cusip financial_instrument instrument "
        "security contract asset stock ric underlying underlier underlying_symbol stock_symbol stock_code "
        "security_symbol instrument_symbol code epic",
        "underlying": "underlier underlying_symbol underlyingsymbol underlying_ticker",
        "type": "instrument_type security_type product_type asset_type sectype sec_type product kind asset_class "
        "assetclass asset_category instrument option_type put/call call/put",
        "right": "put/call call/put put_call call_put putcall option_type c/p p/c cp cp_flag",
        "style": "exercise exercise_style exercise_type option_style",
        "settlement": "settlement_type settlement_style settlement_method settle_type delivery delivery_type",
        "quantity": "qty net_quantity position net_position pos shares units contracts lots size holding "
        "number_of_shares no_of_shares shares_held units_held quantity_held share_quantity current_quantity "
        "position_size open_quantity long_quantity long_qty",
        "short_quantity": "short_qty",
        "side": "long/short buy/sell long_short buy_sell b/s l/s direction position",
        "strike": "strike_price strikeprice exercise_price",
        "expiry": "expiration expiration_date expiry_date maturity maturity_date exp_date exp expires",
        "days": "dte days_to_expiry days_to_expiration days_to_maturity days_left expiry_days maturity_days",
        "multiplier": "mult contract_size contract_multiplier lot_size shares_per_contract "
        "price_multiplier point_value",
        "barrier": "barrier_level",
        "start": "start_date effective_date strike_date initial_fixing_date",
        "end": "end_date termination_date termination",
        "fixed_rate": "swap_rate",
        "coupon": "coupon_rate",
        "day_count": "daycount day_count_convention",
        "dates": "fixing_dates observation_dates exercise_dates averaging_dates",
        "rebate": "rebate_amount",
        "memory": "memory_coupon coupon_memory",
        "touched": "knocked_in knocked_out barrier_hit barrier_touched",
        "price": "last_price mark mark_price markprice market_price last mid close_price closing_price close "
        "current_price share_price price_per_share unit_price latest_price last_traded_price ltp px_last mkt_price "
        "mid_price last_close",
        "implied_vol": "iv implied_volatility impl_vol ivol vol volatility",
        "market_value": "mkt_val mkt_value current_value position_value value mark_value total_value close_value "
        "ending_value current_market_value holding_value mv mtm_value net_liq",
        "currency": " ".join(CURRENCY_TITLES),
        "description": "option_code option_symbol occ_symbol local_symbol contract security_description "
        "instrument_description security_name investment_name instrument_name name",
        "netting_set": "netting_set_id netting_agreement counterparty",
        "fixed_leg": "pay/rec pay/receive pay_rec pay_receive payer/receiver payer_receiver rec/pay receive/pay",
        "detail": "data_discriminator level_of_detail row_type record_type",
        "opened": "open open_date open_date_time acquired date_acquired acquisition_date purchase_date lot_date",
        "status": "position_status trade_status",
        "report_date": "as_of as_of_date position_date valuation_date snapshot_date business_date",
    }
)
EXTRAS = (
    *("underlying", "right", "style", "settlement", "side", "market_value", "currency"),
    *("short_quantity", "days", "description", "detail", "opened", "status", "report_date", "quantity_unit"),
    *("netting_set", "fixed_leg", "barrier_type"),
)
"""Columns that are no term of a position, but bear on its terms."""

TYPE_NAMES = _meanings(
    {
        "share": "shares stock stocks stk equity equities eq common_stock etf etfs etfs_&_closed_end_funds adr reit "
        "fund mutual_fund mutual_funds common_stocks etp",
        "cash": "cash_and_money_market cash_&_money_market money_market cash_equivalent cash_equivalents "
        "cash_&_cash_investments",
        "option": "options opt equity_option stock_option index_option equity_and_index_options vanilla european",
        "call": "c calls call_option european_call",
        "put": "p puts put_option european_put",
        "bond": "bonds fixed_income treasury treasuries treasury_note treasury_bond government_bond corporate_bond",
        "bill": "bills t_bill tbill treasury_bill",
        "swap": "irs ois interest_rate_swap",
        "future": "futures fut index_future",
        "forward": "fwd",
        "autocallable": "autocall worst_of_autocallable",
        "digital_call": "binary_call",
        "digital_put": "binary_put",
    }
)
SIDES = _meanings(
    {
        "long": "long l buy b bought bot buy_to_open buy_to_close buy_to_cover bto btc kauf achat compra",
        "short": "short s sell sold sld written sell_short short_sell sell_to_open sell_to_close sto stc ss "
        "verkauf vente venta",
    }
)
LEGS = _meanings(
    {
        "payer": "payer pay pays pay_fixed pay_fix fixed_payer receive_floating receive_float rec_float",
        "receiver": "receiver receive receives rec rcv recv receive_fixed rec_fixed rec_fix fixed_receiver "
        "pay_floating pay_float",
    }
)
"""Of the fixed rate."""
LEG_LETTERS = {"p": "payer", "r": "receiver"}
BARRIER_TYPES = {
    word: f"{way}_{effect}"
    for way, effect in product(("down", "up"), ("in", "out"))
    for word in (*(way + link + effect for link in ("", "_", "and", "_and_", "_&_", "&")), way[0] + effect[0])
}
STYLES = _meanings({"european": "european e eu euro", "american": "american a am amer", "bermudan": "bermudan"})

SETTLEMENTS = _meanings(
    {"physical": "physical p phys physically_settled delivery deliverable shares", "cash": "cash c cash_settled"}
)
RIGHTS = {"c": "call", "p": "put", "call": "call", "put": "put"}
# A column of these words alone changes what its rows mean, whatever its title.
_TELLING = {"side": {"long", "short", "buy", "sell"}, "right": {"call", "put"}, "style": {"american", "european"}}
LOT_WORDS, _SUMMARIES = ("lot", "tax_lot", "open_lot", "detail"), ("summary", "total", "position", "holding")
YES, NO = ("y", "yes", "true", "1", "x"), ("n", "no", "false", "0")
_SIGNS = {"1": "long", "+1": "long", "+": "long", "_1": "short"}
_UNITS = ("contract", "contracts", "share", "shares", "units")
_ANY_TELLING = {*SIDES, *chain(*_TELLING.values()), *LOT_WORDS, *_SUMMARIES, "subtotal", *YES, *NO, *_UNITS}
_ANY_TELLING |= {*RIGHTS, *LEGS, *LEG_LETTERS, *BARRIER_TYPES, *_SIGNS}
_SHORT_FLAG = re.compile(r"(is_?)?short(_flag|_sale|_position|\?)?")
# What only a history can give.
_PASTS = {"average": ("average_so_far", "running_average", "past_fixings")}
_PAST_REMEDY = "Past fixings are the closes on a trade's dates: give its start or its dates, and a history."
# Terms that no contract here has under these titles, each with a column that shows the table to be of such contracts.
_UNKNOWN_TERMS = {
    "strike": re.compile(r"(knock_?(in|out)|ki|ko|barrier)(_?(level|barrier|price|type))?|participation|gearing"),
    "fixed_rate": re.compile(r"(float(ing)?_)?(spread|margin)(_?\(?bps?\)?)?|amorti[sz].*|notional_schedule"),
}
_TERM_REMEDY = "They were priced as their types alone say."
_SIDE_TITLES = ("action", "transaction", "transaction_type", "trans_code", "position_type", "position_side", "bs")
_NO_SIDE = re.compile(r"term|period|rat(ing|e)|recomm|analyst|view|signal|gain|tax|duration|cap(?![a-z])")
_NOTIONALS = ("notional", "notional_amount", "nominal", "principal")
_WEIGHT = r"(price|value|market_value|position|quantity|size|holding|shares|last|mark)_?\(?%\)?"
_REPEATABLE = ("market_value", "currency", "days", "opened", "status", "detail", "report_date")
_REMEDY = ". Rename one, or name it with +columns.{}=NAME"


def with_own(own: Mapping[str, str | None]) -> Aliases:
    """The aliases, with a user's `own` names of columns."""
    return ALIASES | {name: (key(str(title)), *ALIASES.get(name, ())) for name, title in own.items() if title}


def position_columns(
    table: Table, terms: Iterable[str], own: Mapping[str, str | None], labels: Iterable[int] = ()
) -> dict[str, int]:
    """The places of the `terms` and extras that the table has. `own` gives a column's title, or None for no column.

    `labels` are the places of columns that are used besides.
    """
    terms = list(terms)
    known = list(dict.fromkeys([*terms, *EXTRAS]))
    chosen = {one_of("key of columns", name, known): _place(table, title) for name, title in own.items()}
    # With `underlying` left out, it can stand for the symbol.
    weights = {at for at, title in enumerate(table.header) if re.fullmatch(_WEIGHT, key(title))}
    named = (name for name in known if name not in ("underlying", "description") or name in terms)
    found = table.find(named, ALIASES, skip=weights, repeatable=_REPEATABLE) | table.find(["underlying"], ALIASES)
    places = {name: at for name, at in found.items() if name not in chosen and at not in chosen.values()}

    def holds_only(name: str, words: Iterable[str]) -> bool:
        return name in places and _holds_only(table, places[name], words)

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
    if holds_only("type", ("cash", "margin", *_TELLING["side"])) and (is_brokers or not holds_only("type", ("cash",))):
        at = places.pop("type")
        if not _words_in(table, at).isdisjoint(("short", "sell")):
            places.setdefault("side", at)
    for name, first in (("type", "symbol"), ("underlying", "symbol"), ("right", "type")):
        if name in places and places[name] == places.get(first):
            del places["type" if name == "right" else name]
    places |= {name: at for name, at in chosen.items() if at is not None}
    if "expiry" in places and "days" not in places and "day" in key(table.header[places["expiry"]]):
        places["days"] = places.pop("expiry")
    # Beside a price and a value, which will be checked against it, an amount is a quantity.
    if "quantity" not in places and {"price", "market_value"} <= places.keys():
        places |= table.find(["quantity"], {"quantity": ("amount", "nominal")}, skip=set(places.values()))
    # A table of swaps has notionals in currencies. Without types, its rows would be taken for cash.
    if {"fixed_rate", "type"} <= places.keys():
        if "quantity" not in places:
            places |= table.find(["quantity"], {"quantity": _NOTIONALS}, skip=set(places.values()))
        if "symbol" not in places and "currency" in places:
            places["symbol"] = places.pop("currency")
    table.require(("symbol", "quantity"), places, _REMEDY)
    places |= _by_content(table, places, chosen)
    for unused, remedy in ((_stated_pasts(table, places), _PAST_REMEDY), (_unknown_terms(table, places), _TERM_REMEDY)):
        if titles := listing(repr(table.header[at]) for at in unused):
            table.warnings.append(
                f"{table.source}: {titles} may change what its trades pay, and was not used. {remedy}"
            )
    table.warn_unused([*places.values(), *labels], known)
    return places


def _stated_pasts(table: Table, places: Mapping[str, int]) -> list[int]:
    """The columns that give the past of some trade with fixings."""
    found = table.find(_PASTS, _PASTS, skip=set(places.values()), repeatable=_PASTS) if "expiry" in places else {}
    paths = [places[name] for name in ("fixings", "dates") if name in places]
    rows = [row for row in table.rows if any(row.cells[at].strip("0.,-") for at in paths)] if found else []
    return [at for at in found.values() if any(row.cells[at].strip("0.,-") for row in rows)]


def _unknown_terms(table: Table, places: Mapping[str, int]) -> list[int]:
    patterns = [pattern for name, pattern in _UNKNOWN_TERMS.items() if name in places]
    return [
        at
        for at, title in enumerate(table.header)
        if at not in places.values()
        and any(own.fullmatch(key(title)) for own in patterns)
        and any(word.strip("0.,_%") and word not in NO for word in _words_in(table, at))
    ]


def _holds_only(table: Table, column: int, words: Iterable[str]) -> bool:
    allowed = {*words, *MISSING, "_"}
    return all(key(row.cells[column]) in allowed for row in table.rows)


def _words_in(table: Table, column: int) -> set[str]:
    return set(map(key, {row.cells[column] for row in table.rows})) - {*MISSING, "_"}


def _by_content(table: Table, places: Mapping[str, int], chosen: Container[str]) -> dict[str, int]:
    """Further columns that bear on the rows' meaning, which are known by what they hold."""
    free = [at for at in range(len(table.header)) if at not in places.values()]
    found: dict[str, int] = {}
    for at in (at for at in free if _holds_only(table, at, _ANY_TELLING)):
        title, words = key(table.header[at]), _words_in(table, at)
        name = _told(title, words)
        if name is None or name in places or name in chosen or name in found:
            continue
        if name == "side" and _has_signs(table, places["quantity"]):
            continue
        if name == "right" and "strike" not in places and words == {"c", "p"}:
            continue
        found[name] = at
        if name == "side" and _SHORT_FLAG.fullmatch(title):
            for row in table.rows:
                row.cells[at] = "short" if key(row.cells[at]) in YES else ""
        elif name == "side" and words <= _SIGNS.keys():
            for row in table.rows:
                row.cells[at] = "short" if row.cells[at] == "-" else _SIGNS.get(key(row.cells[at]), "")
        table.warnings += [
            f"{table.source}: the column {table.header[at] or at + 1!r} was read as each row's {name}. "
            f"If it means something else, set +columns.{name}=null."
        ] * (name in _TELLING and title not in _SIDE_TITLES)
    if "description" not in places and "description" not in chosen:
        skip = {*places.values(), *found.values()}
        options = [at for at in free if any(is_option_symbol(row.cells[at]) for row in table.rows[:1000])]
        titled = table.find(["description"], ALIASES, skip=skip, repeatable=["description"])
        found |= {"description": options[0]} if options else titled
    return found


def _told(title: str, words: set[str]) -> str | None:
    """The column that one with this title and only these words stands for."""
    if not words or _NO_SIDE.search(title):
        return None
    is_titled = title in _SIDE_TITLES or re.search("side|direction|long.*short|buy.*sell", title)
    if (is_titled and words <= SIDES.keys()) or (_SHORT_FLAG.fullmatch(title) and words <= {*YES, *NO}):
        return "side"
    # Under any other title, a word or letter says something only beside its opposite.
    if (words <= SIDES.keys() and len({*map(SIDES.get, words)}) == 2) or (title == "sign" and words <= _SIGNS.keys()):
        return "side"
    if words == {"c", "p"}:
        return "right"
    if words <= LEGS.keys() or (words <= LEG_LETTERS.keys() and re.search("pay|rec|leg|p/r", title)):
        return "fixed_leg"
    if words <= BARRIER_TYPES.keys() and (re.search("barrier|knock", title) or min(map(len, words)) > 2):
        return "barrier_type"
    if not words.isdisjoint(LOT_WORDS) and not words.isdisjoint(_SUMMARIES):
        return "detail"
    if not words.isdisjoint(("contract", "contracts")) and words <= set(_UNITS):
        return "quantity_unit"
    return next((name for name, own in _TELLING.items() if words <= own), None)


def _has_signs(table: Table, column: int) -> bool:
    return any(row.cells[column].startswith(("-", "(", "\u2212")) and len(row.cells[column]) > 1 for row in table.rows)


def _place(table: Table, title: str | None) -> int | None:
    if title is not None and Names(table.header).find(str(title)) is None:
        raise InputError(f"{table.source} has no column {title!r}. {suggest(title, table.header)}")
    return None if title is None else Names(table.header).find(str(title))
