"""Makes a position from named terms, as a table's row or a config gives them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchrisk.errors import InputError, one_of
from torchrisk.instruments import TYPES, Instrument, Position
from torchrisk.market.table import key

Types = Mapping[str, type[Instrument]]

POSITION_TERMS = ("id", "symbol", "type", "quantity", "multiplier", "price")

_signature: Callable[[type], inspect.Signature] = functools.cache(inspect.signature)


def all_types(own: Types | None) -> dict[str, type[Instrument]]:
    """The built-in types, and a user's `own`."""
    for name, kind in (own or {}).items():
        if not (isinstance(kind, type) and issubclass(kind, Instrument)):
            raise InputError(f"instrument type {name!r} must be a subclass of torchrisk.Instrument, not {kind!r}")
    return TYPES | {key(name): kind for name, kind in (own or {}).items()}


def type_named(name: Any, types: Types) -> type[Instrument]:
    return types[one_of("type", key(name) if key(str(name)) in types else name, types)]


def contract_terms(kind: type[Instrument]) -> dict[str, inspect.Parameter]:
    """What the class takes besides its symbol."""
    return {name: term for name, term in _signature(kind).parameters.items() if name != "symbol"}


def make_position(terms: Mapping[str, Any], types: Types, origin: str) -> Position:
    """The position with these `terms`, every one of which must apply to its type."""
    try:
        kind = type_named(terms.get("type"), types)
        own = contract_terms(kind)
        needed = [name for name, term in own.items() if term.default is inspect.Parameter.empty]
        for name in ("symbol", "quantity", *needed):
            if name not in terms:
                raise InputError(f"type {terms['type']!r} needs a value for {name}. Add it")
        for name in terms:
            one_of(f"{terms['type']} term", name, (*POSITION_TERMS, *own))
        instrument = kind(symbol=terms["symbol"], **{name: terms[name] for name in own if name in terms})
        label = None if terms.get("id") is None else str(terms["id"])
        sizes = {"multiplier": terms.get("multiplier", 1), "price": None if "price" in own else terms.get("price")}
        return Position(instrument, terms["quantity"], **sizes, id=label, origin=origin)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
