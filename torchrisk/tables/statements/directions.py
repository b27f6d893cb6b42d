"""Columns that complete a row's type or side: which leg of a swap is paid, and which way a barrier works."""

import re

from torchrisk.tables.position_columns import BARRIER_TYPES, LEG_LETTERS, LEGS, SIDES, TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import Row, key

_WITH_LEG = re.compile(rf"(bermudan_)?(?:european_)?(?:({'|'.join(LEGS)})_)?(swaption|swap|irs|ois|interest_rate_swap)")
_OTHER_LEG = {"payer": "receiver", "receiver": "payer"}


def read_legs(held: Holdings) -> None:
    """A swap that receives the fixed rate is short. A swaption's leg is part of its type, and no side."""
    kinds = {text: match for text in held.distinct("type") if (match := _WITH_LEG.fullmatch(key(text)))}
    has_legs = "fixed_leg" in held.columns or any(key(text) in LEGS for text in held.distinct("side"))
    if not has_legs and all(own[2] is None or own[3] == "swaption" for own in kinds.values()):
        return
    unused = []
    for row in held.table.rows:
        if (kind := kinds.get(held.cell(row, "type"))) is None:
            unused += [row] * bool(held.cell(row, "fixed_leg"))
            continue
        legs = {LEGS.get(kind[2] or ""), LEGS.get(key(held.cell(row, "side"))), _leg(held, row)} - {None}
        if len(legs) > 1:
            held.refuse([row], None, "its cells say both payer and receiver. Correct one")
        elif legs:
            _apply(held, row, kind, legs == {"payer"})
    held.note("only swaps and swaptions have a leg to pay or receive, so that word in {} was not used", unused)


def _leg(held: Holdings, row: Row) -> str | None:
    text = held.cell(row, "fixed_leg")
    if (leg := (LEGS | LEG_LETTERS).get(key(text))) is None:
        held.refuse([row] * bool(text), "fixed_leg", f"{text!r} is not pay or receive")
        return None
    is_of_floating = re.fullmatch(r"(?!.*fix).*float.*", key(held.table.header[held.columns["fixed_leg"]]))
    return _OTHER_LEG[leg] if is_of_floating and "_" not in key(text) else leg


def _apply(held: Holdings, row: Row, kind: re.Match[str], pays: bool) -> None:
    side = "" if key(held.cell(row, "side")) in LEGS else held.cell(row, "side")
    if kind[3] == "swaption":
        name = "payer_swaption" if pays else "receiver_swaption"
    else:
        if pays and SIDES.get(key(side)) == "short":
            held.refuse([row], "side", f"{side} and payer disagree, since a short swap receives fixed. Correct one")
        name, side = "swap", "long" if pays else "short"
    held.fill(row, "type", f"{kind[1] or ''}{name}")
    held.fill(row, "side", side)


def read_barrier_types(held: Holdings) -> None:
    unused = []
    for row in held.table.rows if "barrier_type" in held.columns else ():
        kind, barrier = key(held.cell(row, "type")), BARRIER_TYPES.get(key(held.cell(row, "barrier_type")))
        plain = re.sub(r"^barrier_?", "", kind)
        plain = TYPE_NAMES.get(plain, plain)
        if barrier and plain in ("call", "put"):
            held.fill(row, "type", f"{barrier}_{plain}")
        elif barrier and plain in ("", "option"):
            held.fill(row, "type", barrier)
        elif barrier and not kind.replace("_and_", "_").startswith(barrier):
            unused.append(row)
    held.note("the barrier's type in {} does not go with the row's own type, and was not used", unused)
