"""Greeks with intervals: of a book today, of a book in given scenarios, or of a proxy."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import InputError, SimulationError, flag, one_of, probability, whole_number
from torchrisk.estimators.base import DEFAULT_BUDGET
from torchrisk.estimators.greek_results import Greeks, Key, greek_rows
from torchrisk.estimators.proxy_greeks import proxy_greeks
from torchrisk.market.currencies import pair_of
from torchrisk.memory import block_size, within_memory
from torchrisk.noise import Sobol
from torchrisk.pricing.derivatives import BY_EXPIRY, BY_PILLAR, GREEKS, pillars
from torchrisk.pricing.greek_pricer import GreekPricer
from torchrisk.pricing.grid_values import GridValues
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.valuers import FORMULA, GRID, PATHS, valuer
from torchrisk.proxies import ValueProxy
from torchrisk.proxies.value_proxy import scenario_tensor
from torchrisk.simulation import Engine, LocalEngine, PortfolioProblem, Progress, Sampler
from torchrisk.simulation.sampler import root_stream
from torchrisk.tensors import spans
from torchrisk.times import INSTANT

# A scramble's error is skewed, since one point stands for the whole far tail. Fewer would make intervals too short.
SCRAMBLES = 64
# A path that costs more than so many plain steps gets a smaller default budget.
_USUAL_COST, _LEAST_BUDGET = 256, 2**15
_BLOCK = 2**17
EXPIRY_SPANS = {
    **{"vega_to_1w": 7 / 365, "vega_to_1m": 31 / 365, "vega_to_3m": 92 / 365, "vega_to_6m": 184 / 365},
    **{"vega_to_1y": 366 / 365, "vega_to_2y": 731 / 365, "vega_after_2y": math.inf},
}
"""The end of each, in years."""


@within_memory
def greeks(
    source: PortfolioProblem | ValueProxy,
    scenarios: Any = None,
    *,
    names: Iterable[str] | None = None,
    by_position: bool = False,
    method: str = "autograd",
    budget: float | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The Greeks of a book today, or at the horizon in `scenarios`: an array [scenarios, factors] or columns by name.

    `names` are from value, delta, gamma, vega, theta and rho; by default all but the first.
    "rho_by_pillar" adds a Greek such as rho_2y for each zero rate of a curve, and "vega_by_expiry"
    one such as vega_to_3m for the positions that expire in each of a few spans. The `method` "bump" takes central
    differences in place of autograd, as a check. They follow the
    problem's `pricing`: closed forms give exact figures, the grid's have its error, and the rest share `budget`
    Sobol paths, by default up to a million. A proxy has a value, deltas and gammas, in `scenarios`.
    """
    is_proxy, confidence = isinstance(source, ValueProxy), probability("confidence", confidence)
    offered = GREEKS[:3] if is_proxy else (*GREEKS, BY_EXPIRY, BY_PILLAR)
    wanted = offered[1 : len(GREEKS)] if names is None else [names] if isinstance(names, str) else list(names)
    wanted = sorted(
        {one_of("Greek of a proxy" if is_proxy else "Greek", name, offered) for name in wanted}, key=offered.index
    )
    if not wanted:
        raise InputError("no Greek was asked for. Name one, such as delta")
    if isinstance(source, ValueProxy):
        if scenarios is None or by_position:
            raise InputError("a proxy has Greeks only for the whole book, in scenarios. Give them, such as states=FILE")
        return proxy_greeks(
            source, scenario_tensor(scenarios, source.factors).to(source.low.device), wanted, confidence
        )
    if not isinstance(source, PortfolioProblem):
        raise InputError("Greeks need a book or a proxy, which this problem is not")

    layout = _today(source) if scenarios is None else source.layout
    states = source.model.today[None] if scenarios is None else scenario_tensor(scenarios, source.factor_names)
    if not (states[:, : len(source.model.symbols)] > 0).all():
        raise InputError("the prices in a scenario must be above zero")
    if BY_PILLAR in wanted:
        if not pillars(source.model):
            raise InputError(f"{BY_PILLAR} needs a curve. Give rate=FILE, or ask for rho")
        wanted[-1:] = pillars(source.model)
    asked, wanted = wanted, list(dict.fromkeys("vega" if name == BY_EXPIRY else name for name in wanted))
    is_bumped, by_position = one_of("method", method, ("autograd", "bump")) == "bump", flag("by_position", by_position)
    pricer = GreekPricer(layout, wanted, is_bumped=is_bumped, merged=not by_position, has_points=False)
    usual = min(
        max(DEFAULT_BUDGET * _USUAL_COST // pricer.cost, _LEAST_BUDGET, SCRAMBLES * len(states)), DEFAULT_BUDGET
    )
    total = whole_number("budget", usual if budget is None else budget, least=SCRAMBLES * len(states))
    keys, routes = _routes(pricer, layout, wanted, by_position, BY_EXPIRY in asked)
    stream = root_stream(source, whole_number("seed", seed, least=0))
    with (engine or LocalEngine()).start(stream.device) as workers, torch.no_grad():
        draws, samples = replicas(
            pricer, states.to(stream.device), total, routes, Sampler(source, stream, workers, progress)
        )
    if layout.tabulated:
        # The grid's errors go through the sums below as one more draw.
        errors = torch.cat([pricer.errors(block.T) for block in states.to(stream.device).split(1024)], dim=1)
        targets = torch.tensor(routes[0][: len(errors)], dtype=torch.long, device=errors.device)
        draws = torch.cat([draws, torch.zeros_like(draws[0]).index_add_(0, targets, errors)[None]])
    if BY_EXPIRY in asked and "vega" in asked:
        keys, draws = _with_whole_vegas(keys, draws)
    sums = [name for name in wanted if name not in ("delta", "gamma") and (name != "vega" or name in asked)]
    sums += [name for name in EXPIRY_SPANS if any(key[2] == name for key in keys)]
    draws = torch.cat(
        [draws, *(draws[:, [key[2] == name for key in keys]].sum(dim=1, keepdim=True) for name in sums)], 1
    )
    draws, grid_margins = draws[:SCRAMBLES], draws[SCRAMBLES:].sum(dim=0)
    if scenarios is not None and layout.pays_cash and "value" in sums:
        draws[:, len(keys)] += states[:, -1].to(draws.device)
    # Measured from the first draw, rows with no noise keep their exact value and a width of zero.
    shifts = draws - draws[0]
    margins = special.stdtrit(SCRAMBLES - 1, (1 + confidence) / 2) * shifts.std(dim=0) / math.sqrt(SCRAMBLES)
    rows = greek_rows(
        [*keys, *((None, "", name) for name in sums)],
        draws[0] + shifts.mean(dim=0),
        margins + grid_margins,
        scenarios is not None,
    )
    is_total = [index % draws.shape[1] >= len(keys) for index in range(len(rows))]
    split = [[row for row, total in zip(rows, is_total, strict=True) if total == kind] for kind in (False, True)]
    return Greeks(split[0], split[1], samples, [*source.warnings, *pricer.warnings])


def _with_whole_vegas(keys: list[Key], draws: Tensor) -> tuple[list[Key], Tensor]:
    """With the sum of each symbol's vegas by expiry. `draws` are [draws, keys, scenarios]."""
    parts = {at: (*key[:2], "vega") for at, key in enumerate(keys) if key[2] in EXPIRY_SPANS}
    places = {key: at for at, key in enumerate(dict.fromkeys([*keys, *parts.values()]))}
    sources, targets = (
        torch.tensor(own, dtype=torch.long, device=draws.device)
        for own in ([*parts], [places[x] for x in parts.values()])
    )
    padded = torch.nn.functional.pad(draws, (0, 0, 0, len(places) - len(keys)))
    return list(places), padded.index_add_(1, targets, draws.index_select(1, sources))


Routes = tuple[Sequence[int], Sequence[float], int]
"""For each of a pricer's rows, the output that it adds to and its weight; and the number of outputs."""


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

    fitting = block_size(_BLOCK, scenarios.device) // pricer.width
    exact = torch.cat([pricer.exact(block.T) for block in scenarios.split(max(fitting, 16))], dim=1)
    result = routed(exact, slice(len(exact))).repeat(SCRAMBLES, 1, 1)
    points = 1 << (budget // SCRAMBLES // len(scenarios)).bit_length() - 1 if pricer.dimensions else 0
    length = min(points, 1 << max(fitting.bit_length() - 1, 8))
    room = max(fitting // max(length, 1), 1)

    def work(scrambles: range) -> Tensor:
        """Short scrambles go through together, each as a copy of the scenarios."""
        total, streams = (
            torch.zeros_like(result[: len(scrambles)]),
            [sampler.stream.child("greeks", at) for at in scrambles],
        )
        for span in spans(points, length):
            normals = torch.cat([Sobol(stream, span).normals(pricer.dimensions, 1, length) for stream in streams], 1)
            if len(streams) > 1:
                normals = normals.repeat_interleave(len(scenarios), dim=1)
            blocks = scenarios.repeat(len(streams), 1).split(room)
            rows = torch.cat([routed(pricer.sampled(block.T, normals), slice(len(exact), None)) for block in blocks], 1)
            total += rows.unflatten(1, (len(streams), -1)).transpose(0, 1)
        return total * (length / points)

    if points:
        together = min(max(room // len(scenarios), 1), SCRAMBLES // 4)
        result += torch.cat(list(sampler.run("Greeks", work, spans(SCRAMBLES, together))))
    if not result.isfinite().all():
        raise SimulationError("some Greeks are NaN or infinite. Check the payoffs and the model")
    return result, SCRAMBLES * points * len(scenarios)


def _today(problem: PortfolioProblem) -> BookLayout:
    model, book = problem.model, problem.portfolio
    on_curves, held = book.on_curves, enumerate(book)
    valuers = [FORMULA if at in on_curves else valuer(own.instrument, model, 0.0, problem.pricing) for at, own in held]
    known, solved = ([at for at, own in enumerate(valuers) if own in kinds] for kinds in ((FORMULA, GRID), (GRID,)))
    simulated = {at: 0 for at, own in enumerate(valuers) if own == PATHS}
    grid = GridValues(model, book, solved, 0.0, problem.threads) if solved else None
    return BookLayout(model, book, 0.0, {}, known, simulated, False, 1.0, problem.device, grid, set(solved))


def _routes(
    pricer: GreekPricer, layout: BookLayout, names: list[str], by_position: bool, by_expiry: bool
) -> tuple[list[Key], Routes]:
    """The outputs, by position, then symbol, then Greek. Each cross gamma appears once."""
    places, names = [], [*names, *EXPIRY_SPANS]
    for row in pricer.rows:
        instrument, greek = layout.portfolio.positions[row.member].instrument, row.greek
        if by_expiry and greek == "vega" and instrument.expiry < math.inf and not instrument.is_on_curves:
            greek = next(name for name, end in EXPIRY_SPANS.items() if instrument.expiry - layout.time <= end + INSTANT)
        assets = [layout.model.index(symbol) for symbol in instrument.symbols]
        own = tuple(sorted(set(row.assets) or assets))
        label = "|".join(layout.model.symbols[asset] for asset in own) or instrument.symbol
        if not own and pair_of(label) and layout.model.has(label):
            own = (layout.model.index(label),)
        places.append((row.member if by_position else -1, len(own) != 1, own, label, names.index(greek)))
    order = {place: index for index, place in enumerate(sorted(set(places)))}
    keys = [
        (None if member < 0 else layout.portfolio.positions[member].id or str(member + 1), label, names[greek])
        for member, _, _, label, greek in order
    ]
    weights = [0.5 if len(set(row.assets)) == 2 else 1.0 for row in pricer.rows]
    return keys, ([order[place] for place in places], weights, len(order))
