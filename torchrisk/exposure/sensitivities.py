"""CVA's derivatives by each pillar of each curve, each spot and each vol."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

from torchrisk.exposure.book import Book
from torchrisk.exposure.simulation import Simulation
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import Doubles
from torchrisk.models import Model
from torchrisk.models.joint_steps import JointSteps, Terms
from torchrisk.noise import Stream
from torchrisk.pricing.derivatives import pillars

BY_DIFFERENCES = (
    "With options, CVA jumps where a path is exercised or touches a barrier. So its sensitivities are central "
    "differences, of 1% of a price, a point of vol, and 10 bp of a rate or its vol, whose error no interval covers."
)
_PRICE, _VOL, _RATE = 0.01, 0.01, 0.001


def shapes_of(book: Book) -> dict[tuple[str, str], ZeroCurve]:
    """By currency and name. A flat curve moves as one."""
    found: dict[tuple[str, str], ZeroCurve] = {}
    for currency in book.currencies:
        own = {
            name: shape for name, (of, shape) in pillars(book.model).items() if (of or book.currencies[0]) == currency
        }
        found |= {
            (currency, name.replace(f"_{currency}_", "_")): shape
            for name, shape in (own or {"rho": ZeroCurve({1: 1.0})}).items()
        }
    return found


def keys_of(joint: JointSteps, shapes: dict[tuple[str, str], ZeroCurve]) -> list[tuple[str, str]]:
    """The symbol and the name of each, in the order of `Terms`."""
    symbols = [joint.model.symbols[at] for at in joint.assets]
    return [
        *((own, name) for name in ("delta", "vega") for own in symbols),
        *((own, "vega") for own in joint.currencies),
        *shapes,
    ]


def by_autograd(simulation: Simulation, stream: Stream, points: int) -> torch.Tensor:
    with torch.enable_grad():
        terms = Terms(*(own.clone().requires_grad_() for own in simulation.joint.terms))
        cva = simulation.cva(stream, points, terms)
        return torch.cat(
            torch.autograd.grad(cva, terms, materialize_grads=True)
            if cva.requires_grad
            else [0 * own.detach() for own in terms]
        )


def by_differences(
    simulation: Simulation,
    shapes: dict[tuple[str, str], ZeroCurve],
    cvas: Callable[[Book | None, Terms | None], Doubles],
) -> Doubles:
    """[scrambles, keys]. `cvas` gives each scramble's for another book, or for other terms of the same."""
    joint, book = simulation.joint, simulation.book

    def columns() -> Iterator[Doubles]:
        for row, spot in enumerate(joint.terms.spots.tolist()):
            move = (
                torch.nn.functional.one_hot(torch.tensor(row), len(joint.assets)).to(joint.terms.spots) * _PRICE * spot
            )
            up, down = (cvas(None, joint.terms._replace(spots=joint.terms.spots + sign * move)) for sign in (1, -1))
            yield (up - down) / (2 * _PRICE * spot)
        for symbol in (joint.model.symbols[at] for at in joint.assets):
            yield slope(lambda model, size, name=symbol: _with_vol(model, name, size), _VOL)
        for currency, rates in zip(joint.currencies, joint.rates, strict=True):
            size = min(_RATE, rates.vol)
            yield (
                slope(lambda model, size, name=currency: _with_rate_vol(model, name, size), size)
                if size
                else 0 * cvas(None, None)
            )
        for (currency, _), shape in shapes.items():
            yield slope(lambda model, size, name=currency, own=shape: _with_curve(model, name, own, size), _RATE)

    def slope(change: Callable[..., Model], size: float) -> Doubles:
        up, down = (cvas(_changed(book, lambda model, own=own: change(model, own)), None) for own in (size, -size))
        return (up - down) / (2 * size)

    return np.stack(list(columns()), axis=1)


def _changed(book: Book, change: Callable[..., Model]) -> Book:
    """Its contracts keep their strikes, spreads and policies."""
    result = copy.copy(book)
    result.model = change(book.model)
    if book.problem is not None:
        result.problem = copy.copy(book.problem)
        result.problem.model = change(book.problem.model)
    return result


def _with_vol(model: Model, symbol: str, size: float) -> Model:
    return model.shifted(vol=size * model.vol.new_tensor([own == symbol for own in model.symbols]))


def _with_rate_vol(model: Model, currency: str, size: float) -> Model:
    result, own = copy.copy(model), model.hull_white.get(currency) or model.hull_white.get("")
    result.hull_white = {**model.hull_white, **({currency: replace(own, vol=own.vol + size)} if own else {})}
    return result


def _with_curve(model: Model, currency: str, shape: ZeroCurve, size: float) -> Model:
    result, old = copy.copy(model), model.curve_of(currency)
    curve = ZeroCurve({time: rate + size * float(shape.interest(time)) / time for time, rate in old.rates.items()})
    if model.currency in (None, currency):
        result.curve, result.rate = curve if model.curve else None, curve.short_rate
    else:
        result.curves = {**model.curves, currency: curve}
    return result
