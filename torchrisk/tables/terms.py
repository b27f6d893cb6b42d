"""Makes contracts and positions from named terms, as a table's rows or a config give them."""

import functools
import inspect
import operator
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import Any, TypeVar

from torchrisk.errors import InputError, one_of
from torchrisk.instruments import TYPES, Instrument, Position
from torchrisk.tables.table import key

Types = Mapping[str, type[Instrument]]
Item = TypeVar("Item")

_FEW = 16
POSITION_TERMS = ("id", "symbol", "type", "quantity", "multiplier", "price")

_signature: Callable[[type], inspect.Signature] = functools.cache(inspect.signature)


def all_types(own: Types | None) -> dict[str, type[Instrument]]:
    """The built-in types, and a user's `own`."""
    for name, kind in (own or {}).items():
        if not (isinstance(kind, type) and issubclass(kind, Instrument)):
            raise InputError(f"instrument type {name!r} must be a subclass of torchrisk.Instrument, not {kind!r}")
    return TYPES | {key(name): kind for name, kind in (own or {}).items()}


def contract_terms(kind: type[Instrument]) -> dict[str, inspect.Parameter]:
    """What the class takes besides its symbol, by the name of its column. That of a `schedule` is dates."""
    names = {"schedule": "dates"} if hasattr(kind, "all_dates") and "schedule" not in kind.own_terms else {}
    return {names.get(name, name): term for name, term in _signature(kind).parameters.items() if name != "symbol"}


def make_contract(name: str, terms: Mapping[str, Any], types: Types) -> Instrument:
    """The contract of the type `name`, from those of the `terms` that are its own."""
    own = contract_terms(types[name])
    needed = [term for term, parameter in own.items() if parameter.default is inspect.Parameter.empty]
    for term in ("symbol", "quantity", *needed):
        if term not in terms:
            raise InputError(f"type {name!r} needs a value for {term}. Add it")
    return types[name](symbol=terms["symbol"], **{own[term].name: terms[term] for term in own if term in terms})


def make_contracts(name: str, columns: Mapping[str, Sequence[Any]], types: Types) -> list[Instrument] | None:
    """Many contracts at once, from a column for each term, or None if they must be made one by one.

    A built-in type checks each number against fixed bounds and keeps it as it is. So if the rows that hold a column's
    extremes make contracts, every other row's is a copy of one of those with its own numbers.
    """
    kind, symbols = types[name], columns.get("symbol", ())
    if kind not in TYPES.values() or len(symbols) < _FEW or "|" in "".join(set(symbols)):
        return None
    free = ["symbol", *(term for term in (*(kind.batched or ()), "implied_vol") if term in columns)]
    if any(len(set(columns[term])) > 1 for term in contract_terms(kind) if term in columns and term not in free):
        return None
    rows = {columns[term].index(extreme(columns[term])) for term in free for extreme in (min, max)}
    try:
        samples = [make_contract(name, {term: own[row] for term, own in columns.items()}, types) for row in rows]
    except InputError:
        return None
    if any(vars(item) | dict.fromkeys(free) != vars(samples[0]) | dict.fromkeys(free) for item in samples):
        return None
    return copies(samples[0], {term: columns[term] for term in free})


def copies(original: Item, columns: Mapping[str, Sequence[Any]]) -> list[Item]:
    """Copies of a frozen object, each with one row of `columns` for its fields. Nothing is checked."""
    count = len(next(iter(columns.values())))
    items = list(map(object.__new__, repeat(type(original), count)))
    # Loops in `map` run no Python code. An object's own dict is slower to copy than a plain one.
    states = list(map(dict.copy, repeat(dict(vars(original).items()), count)))
    for name, values in columns.items():
        deque(map(operator.setitem, states, repeat(name), values), 0)
    deque(map(object.__setattr__, items, repeat("__dict__"), states), 0)
    return items


def make_position(terms: Mapping[str, Any], types: Types, origin: str) -> Position:
    """The position with these `terms`, every one of which must apply to its type."""
    try:
        given = terms.get("type")
        kind = one_of("type", key(str(given)) if key(str(given)) in types else given, types)
        own = contract_terms(types[kind])
        for name in terms:
            one_of(f"{kind} term", name, (*POSITION_TERMS, *own))
        instrument = make_contract(kind, terms, types)
        label = None if terms.get("id") is None else str(terms["id"])
        sizes = {"multiplier": terms.get("multiplier", 1), "price": None if "price" in own else terms.get("price")}
        return Position(instrument, terms["quantity"], **sizes, id=label, origin=origin)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
