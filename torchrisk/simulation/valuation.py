"""Today's value of a book."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import SimulationError
from torchrisk.instruments import Portfolio
from torchrisk.memory import block_size
from torchrisk.models import Model
from torchrisk.models.currencies import conversion, converted
from torchrisk.noise import Stream
from torchrisk.noise.sobol import Scrambles
from torchrisk.noise.streams import CPU
from torchrisk.pricing.curve_pricer import curve_values
from torchrisk.pricing.formula_pricer import FormulaPricer
from torchrisk.pricing.grid import Grid
from torchrisk.pricing.grid_values import grid_option
from torchrisk.pricing.path_pricer import PathPricer
from torchrisk.pricing.repricing import group_positions
from torchrisk.pricing.valuers import FORMULA, GRID, PATHS, valuer
from torchrisk.simulation.engine import Engine, threads_of
from torchrisk.tensors import spans

SCRAMBLES = 32
_BLOCK = 2**20
_FEWEST = 2**12
# Of a sample's deviation. Ordinary books are well below it.
_MOST_ROUNDING = 5e-5
# Rounding adds up over steps that are not exact, but their own error is far larger.
_SLACK_OF_STEPS = 20


class Valuation(NamedTuple):
    value: float
    error: float
    """The standard error: zero if no position takes paths."""
    positions: Tensor
    """The value of each [positions]."""
    scrambles: Tensor
    """Independent estimates of the simulated positions' value [scrambles]."""
    grid_errors: Tensor
    """What refining the grid changed in each position's value [positions]."""


def value_today(
    model: Model,
    portfolio: Portfolio,
    samples: int,
    engine: Engine,
    factors: Tensor | None = None,
    solved: Mapping[int, tuple[float, float]] | None = None,
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device = CPU,
) -> Valuation:
    """Closed forms or the grid where they serve, and about `samples` scrambled Sobol paths in `dtype` for the rest.

    The noise is fixed, so a book has one value whatever the seed, and to rounding whatever the `device` of its paths.
    `factors` replace today's.
    `solved` is the value and error of one unit of each position on the grid, if that has been solved already.
    """
    members: dict[str, list[int]] = {FORMULA: [], GRID: [], PATHS: []}
    on_curves = list(portfolio.on_curves)
    for index, position in enumerate(portfolio):
        if index not in portfolio.on_curves:
            members[valuer(position.instrument, model, 0.0)].append(index)
    spots = (model.today if factors is None else factors)[:, None]
    formulas = FormulaPricer(model, portfolio, members[FORMULA], 0.0, {}, CPU)
    values, totals = spots.new_zeros(len(portfolio)), spots.new_zeros(SCRAMBLES)
    values[formulas.members] = formulas.position_values(spots)[:, 0]
    values[on_curves], grid_errors = (
        curve_values(model, portfolio, on_curves, 0.0, spots[:, 0]),
        torch.zeros_like(values),
    )
    if members[GRID]:
        solved = solved or _solved(model, portfolio, members[GRID], spots[:, 0], threads_of(engine))
        held, rates = map(portfolio.positions.__getitem__, members[GRID]), spots[:, 0].tolist()
        units = values.new_tensor([converted(x.units, conversion(model, x.instrument.paid_in), rates) for x in held])
        pairs = values.new_tensor([solved[member] for member in members[GRID]])
        values[members[GRID]], grid_errors[members[GRID]] = pairs.T * units
    # Meta tensors hold no numbers, and a value must be read.
    device = CPU if torch.empty(0, device=device).is_meta else device
    by_share: dict[float, list[int]] = {}
    for index in members[PATHS]:
        by_share.setdefault(portfolio.positions[index].instrument.share_of_paths(model), []).append(index)
    for share, group in by_share.items():
        count = max(share * samples, min(samples, _FEWEST))
        stream = Stream(0, ("today", *[repr(share)] * (share != 1)), dtype, device)
        means = _simulated(model, portfolio, group, spots, count, engine, stream)
        values[group], totals = means.mean(dim=0), totals + means.sum(dim=1)
    if not values.isfinite().all():
        raise SimulationError("today's value is NaN or infinite. Check the book's payoffs and the model's units")
    return Valuation(float(values.sum()), float(totals.std()) / math.sqrt(SCRAMBLES), values, totals, grid_errors)


def is_rounded(exact: Tensor, rounded: Tensor, known: Tensor | float = 0.0, *, has_steps: bool = False) -> bool:
    """Whether float32 samples stray from float64 ones on the same noise by enough to show beside their spread."""
    # Not the largest gap: a digital that flips now and then is no sign of trouble.
    most = _MOST_ROUNDING * (_SLACK_OF_STEPS if has_steps else 1)
    return bool((exact - rounded).abs().quantile(0.99) > most * (known + exact).std())


def _solved(
    model: Model, portfolio: Portfolio, members: Sequence[int], factors: Tensor, threads: int
) -> dict[int, tuple[float, float]]:
    moved = copy.copy(model)
    moved.spot = factors[: len(model.symbols)]
    options = [option for member in members if (option := grid_option(model, portfolio, member))]
    solution = Grid(moved, options, threads=threads).solve()
    return dict(zip(members, zip(solution.today.tolist(), solution.today_errors.tolist(), strict=True), strict=True))


def _simulated(
    model: Model,
    portfolio: Portfolio,
    members: Sequence[int],
    spots: Tensor,
    samples: float,
    engine: Engine,
    stream: Stream,
) -> Tensor:
    """Independent estimates of the values [scrambles, members]."""
    groups = group_positions(model, portfolio, members, "by_underlying")
    ranks = {member: rank for rank, member in enumerate(members)}
    points = 2 ** math.ceil(math.log2(samples / SCRAMBLES))

    @functools.cache
    def pricer_of(dtype: torch.dtype, device: torch.device) -> PathPricer:
        return PathPricer(model, portfolio, groups, 0.0, {}, dtype, device, parts=ranks, smooth_first=True)

    if stream.dtype == torch.float32:
        probes = (pricer_of(own, CPU) for own in (torch.float64, torch.float32))
        fine, rough = (own.losses(spots.T, 512, Stream(0, ("rounding",)).noise()) for own in probes)
        if is_rounded(fine, rough, has_steps=model.step_rate(range(len(model.symbols))) > 0):
            stream = replace(stream, dtype=torch.float64)
    pricer, today = pricer_of(stream.dtype, stream.device), spots.T.to(stream.device)
    room = block_size(_BLOCK, stream.device) / max(pricer.width, len(members))
    block = 2 ** max(int(math.log2(room)), 9 if pricer.is_fused else 6)

    def means(scrambles: range) -> Tensor:
        streams, total = [stream.child(own) for own in scrambles], today.new_zeros(())
        for span in spans(points, block):
            losses = pricer.split_losses(today, len(streams) * len(span), Scrambles(streams, [span] * len(streams)))
            total = total + losses.view(len(members), len(streams), -1).sum(dim=2, dtype=torch.float64)
        return total.T / -points

    with engine.start(stream.device) as workers:
        return torch.cat(list(workers.map(means, spans(SCRAMBLES, max(block // points, 1))))).cpu()
