"""Greeks with intervals: of a book today, of a book in given scenarios, or of a proxy."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import InputError, SimulationError, flag, one_of, probability, whole_number
from torchrisk.estimators.base import DEFAULT_BUDGET
from torchrisk.noise import Sobol
from torchrisk.proxies import LinearProxy, ValueProxy
from torchrisk.proxies.value_proxy import scenario_tensor
from torchrisk.simulation import LocalEngine, PortfolioProblem, Progress, Sampler
from torchrisk.simulation.greek_batches import GREEKS
from torchrisk.simulation.greek_pricer import GreekPricer
from torchrisk.simulation.layout import BookLayout
from torchrisk.simulation.sampler import root_stream
from torchrisk.tensors import spans

# A scramble's error is skewed, since one point stands for the whole far tail. Fewer would make intervals too short.
SCRAMBLES = 64
_BLOCK = 2**17


class Greek(NamedTuple):
    """A derivative per unit change: of a price, of a vol or the rate by 1 (not 1%), or of time by a year.

    A cross gamma's symbol is "A|B". A network's Greeks have no interval.
    """

    scenario: int | None
    position: str | None
    symbol: str
    greek: str
    estimate: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Greeks:
    """`greeks["delta", "A"]` is a symbol's, and `greeks["theta"]` the book's, if there is one such row."""

    rows: list[Greek]
    totals: list[Greek]
    """The whole book's value, vega, theta and rho, of those asked for."""
    inner_samples: int
    warnings: list[str]

    def __getitem__(self, key: str | tuple[str, str]) -> Greek:
        found = [
            row
            for row in (*self.rows, *self.totals)
            if key in ((row.greek, row.symbol), row.symbol == "" and row.greek)
        ]
        if len(found) != 1:
            raise KeyError(f"{key!r} matches {len(found)} rows")
        return found[0]


def greeks(
    source: PortfolioProblem | ValueProxy,
    scenarios: Any = None,
    *,
    names: Iterable[str] | None = None,
    by_position: bool = False,
    budget: float | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    engine: LocalEngine | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The Greeks of a book today, or at the horizon in `scenarios`: an array [scenarios, factors] or columns by name.

    `names` are from value, delta, gamma, vega, theta and rho; by default all but the first. They follow the
    problem's `pricing`: closed forms give exact figures, and the rest share `budget` Sobol paths, by default
    up to a million. A proxy has a value, deltas and gammas, in `scenarios`.
    """
    is_proxy, confidence = isinstance(source, ValueProxy), probability("confidence", confidence)
    offered = GREEKS[:3] if is_proxy else GREEKS
    wanted = offered[1:] if names is None else [names] if isinstance(names, str) else list(names)
    wanted = sorted(
        {one_of("Greek of a proxy" if is_proxy else "Greek", name, offered) for name in wanted}, key=GREEKS.index
    )
    if not wanted:
        raise InputError("no Greek was asked for. Name one, such as delta")
    if isinstance(source, ValueProxy):
        if scenarios is None or by_position:
            raise InputError("a proxy has Greeks only for the whole book, in scenarios. Give them, such as states=FILE")
        return _of_proxy(source, scenario_tensor(scenarios, source.factors).to(source.low.device), wanted, confidence)
    if not isinstance(source, PortfolioProblem):
        raise InputError("Greeks need a book or a proxy, which this problem is not")

    layout = _today(source) if scenarios is None else source.layout
    states = source.model.spot[None] if scenarios is None else scenario_tensor(scenarios, source.factor_names)
    if not (states[:, : len(source.model.symbols)] > 0).all():
        raise InputError("the prices in a scenario must be above zero")
    total = whole_number("budget", DEFAULT_BUDGET if budget is None else budget, least=SCRAMBLES * len(states))
    pricer = GreekPricer(layout, wanted)
    keys, routes = _routes(pricer, layout, flag("by_position", by_position))
    stream = root_stream(source, whole_number("seed", seed, least=0))
    with (engine or LocalEngine()).start(stream.device) as workers, torch.no_grad():
        draws, samples = replicas(
            pricer, states.to(stream.device), total, routes, Sampler(source, stream, workers, progress)
        )
    sums = [name for name in wanted if name not in ("delta", "gamma")]
    draws = torch.cat(
        [draws, *(draws[:, [key[2] == name for key in keys]].sum(dim=1, keepdim=True) for name in sums)], 1
    )
    if scenarios is not None and layout.pays_cash and "value" in sums:
        draws[:, len(keys)] += states[:, -1].to(draws.device)
    # Measured from the first draw, rows with no noise keep their exact value and a width of zero.
    shifts = draws - draws[0]
    margins = special.stdtrit(SCRAMBLES - 1, (1 + confidence) / 2) * shifts.std(dim=0) / math.sqrt(SCRAMBLES)
    rows = _rows(
        [*keys, *((None, "", name) for name in sums)], draws[0] + shifts.mean(dim=0), margins, scenarios is not None
    )
    is_total = [index % draws.shape[1] >= len(keys) for index in range(len(rows))]
    split = [[row for row, total in zip(rows, is_total, strict=True) if total == kind] for kind in (False, True)]
    return Greeks(split[0], split[1], samples, [*source.warnings, *pricer.warnings])


Routes = tuple[Sequence[int], Sequence[float], int]
"""For each of a pricer's rows, the output that it adds to and its weight; and the number of outputs."""

_Key = tuple[str | None, str, str]


def replicas(
    pricer: GreekPricer, scenarios: Tensor, budget: int, routes: Routes, sampler: Sampler
) -> tuple[Tensor, int]:
    """Independent estimates of the outputs [scrambles, outputs, scenarios], and the inner samples that they took."""
    targets, weights = (
        torch.tensor(routes[0], dtype=torch.long, device=scenarios.device),
        scenarios.new_tensor(routes[1]),
    )

    def routed(rows: Tensor, own: slice) -> Tensor:
        return rows.new_zeros(routes[2], rows.shape[1]).index_add_(0, targets[own], rows * weights[own, None])

    exact = torch.cat([pricer.exact(block.T) for block in scenarios.split(max(_BLOCK // pricer.width, 16))], dim=1)
    result = routed(exact, slice(len(exact))).repeat(SCRAMBLES, 1, 1)
    points = 1 << (budget // SCRAMBLES // len(scenarios)).bit_length() - 1 if pricer.dimensions else 0
    length = min(points, 1 << max((_BLOCK // pricer.width).bit_length() - 1, 8))

    def work(scramble: range) -> Tensor:
        total, blocks = torch.zeros_like(result[0]), scenarios.split(max(_BLOCK // pricer.width // length, 1))
        for span in spans(points, length):
            normals = Sobol(sampler.stream.child("greeks", scramble.start), span).normals(pricer.dimensions, 1, length)
            total += torch.cat(
                [routed(pricer.sampled(block.T, normals), slice(len(exact), None)) for block in blocks], 1
            )
        return total * (length / points)

    if points:
        result += torch.stack(list(sampler.run("Greeks", work, spans(SCRAMBLES, 1))))
    if not result.isfinite().all():
        raise SimulationError("some Greeks are NaN or infinite. Check the payoffs and the model")
    return result, SCRAMBLES * points * len(scenarios)


def _today(problem: PortfolioProblem) -> BookLayout:
    model, book = problem.model, problem.portfolio
    by_formula = [
        len(item.instrument.dates()) == 0 or (problem.pricing == "auto" and item.instrument.has_closed_form(model, 0.0))
        for item in book
    ]
    known = [member for member, is_known in enumerate(by_formula) if is_known]
    simulated = {member: 0 for member, is_known in enumerate(by_formula) if not is_known}
    return BookLayout(model, book, 0.0, {}, known, simulated, False, 1.0, problem.device)


def _routes(pricer: GreekPricer, layout: BookLayout, by_position: bool) -> tuple[list[_Key], Routes]:
    """The outputs, by position, then symbol, then Greek. Each cross gamma appears once."""
    places = []
    for row in pricer.rows:
        instrument = layout.portfolio.positions[row.member].instrument
        assets = [layout.model.index(symbol) for symbol in instrument.symbols]
        own = tuple(sorted({assets[leg] for leg in row.legs} or assets))
        label = "|".join(layout.model.symbols[asset] for asset in own) or instrument.symbol
        places.append((row.member if by_position else -1, len(own) != 1, own, label, GREEKS.index(row.greek)))
    order = {place: index for index, place in enumerate(sorted(set(places)))}
    keys = [
        (None if member < 0 else layout.portfolio.positions[member].id or str(member + 1), label, GREEKS[greek])
        for member, _, _, label, greek in order
    ]
    weights = [0.5 if len(set(row.legs)) == 2 else 1.0 for row in pricer.rows]
    return keys, ([order[place] for place in places], weights, len(order))


def _of_proxy(proxy: ValueProxy, scenarios: Tensor, names: Sequence[str], confidence: float) -> Greeks:
    """A basis's intervals come from the draws of its coefficients' error."""
    is_linear, factors = isinstance(proxy.body, LinearProxy), proxy.factors
    pairs = list(combinations_with_replacement(range(len(factors)), 2)) if "gamma" in names else []
    draws = []
    with torch.enable_grad():
        inputs = scenarios.clone().requires_grad_()

        def slopes(output: Tensor) -> Tensor:
            if not output.requires_grad:
                return torch.zeros_like(inputs.T)
            return torch.autograd.grad(output.sum(), inputs, create_graph=True, materialize_grads=True)[0].T

        for values in proxy.offset - proxy.body(inputs, True) if is_linear else proxy(inputs)[None]:
            deltas = slopes(values)
            gammas = [slopes(delta).detach() for delta in deltas] if pairs else []
            draws.append(torch.stack([values, *deltas, *(gammas[i][j] for i, j in pairs)]).detach())
    keys: list[_Key] = [(None, "", "value"), *((None, name, "delta") for name in factors)]
    keys += [(None, "|".join(dict.fromkeys((factors[i], factors[j]))), "gamma") for i, j in pairs]
    fit, *others = draws
    margins = None
    if others:
        margins = (
            special.stdtrit(len(others) - 1, (1 + confidence) / 2) * (torch.stack(others) - fit).square().mean(0).sqrt()
        )
    rows = [
        row for row in _rows(keys, fit, margins, True) if row.greek in names and (row.estimate or "|" not in row.symbol)
    ]
    outside = int(((scenarios < proxy.low) | (scenarios > proxy.high)).any(dim=1).sum())
    warnings = [f"{outside} of the scenarios are outside the range that {proxy.name} was trained on."] * bool(outside)
    return Greeks([row for row in rows if row.symbol], [row for row in rows if not row.symbol], 0, warnings)


def _rows(keys: Sequence[_Key], estimates: Tensor, margins: Tensor | None, is_numbered: bool) -> list[Greek]:
    """A row for each scenario and key, from [keys, scenarios]."""
    widths = [[None] * len(keys)] * estimates.shape[1] if margins is None else margins.T.tolist()
    return [
        Greek(
            number if is_numbered else None,
            *key,
            value,
            *((None, None) if width is None else (value - width, value + width)),
        )
        for number, (values, own) in enumerate(zip(estimates.T.tolist(), widths, strict=True), start=1)
        for key, value, width in zip(keys, values, own, strict=True)
    ]
