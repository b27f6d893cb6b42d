"""`simulate_exposure`."""

import functools
import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchrisk.errors import InputError, SimulationError, flag, listing, one_of, probability, whole_number
from torchrisk.exposure import sensitivities as slopes
from torchrisk.exposure.book import Book
from torchrisk.exposure.counterparty import Counterparty
from torchrisk.exposure.figures import GROUPS, Figures, margin_warnings
from torchrisk.exposure.results import Exposure, Sensitivity
from torchrisk.exposure.simulation import SCRAMBLES, Simulation, Tally
from torchrisk.exposure.timeline import Dates, profile_dates
from torchrisk.instruments import Portfolio
from torchrisk.market.schedules import Doubles
from torchrisk.models import Model
from torchrisk.models.joint_steps import Terms
from torchrisk.names import Names
from torchrisk.noise import Stream
from torchrisk.proxies import Basis, Network
from torchrisk.simulation import Engine, LocalEngine, Progress
from torchrisk.simulation.devices import resolve_device
from torchrisk.simulation.engine import Workers
from torchrisk.tensors import spans
from torchrisk.training.fitting import FitContext, Fitter
from torchrisk.training.regressed import Nesting

_PATHS = {2**18: 2**22, 2**15: 2**27, 2**12: math.inf}
"""A book takes up to so many paths, as long as its numbers on all paths and dates are no more than these."""


def simulate_exposure(
    model: Model,
    portfolio: Portfolio,
    dates: Dates = None,
    counterparty: Counterparty | None = None,
    *,
    counterparties: Mapping[str, Counterparty] | None = None,
    new_trades: Portfolio | None = None,
    sensitivities: bool = False,
    paths: float | None = None,
    method: str = "auto",
    inner_samples: int = 64,
    proxy: Basis | Network | None = None,
    trainer: Mapping[str, Any] | None = None,
    quantile: float = 0.95,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
    engine: Engine | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Exposure:
    """Each netting set's profiles on `dates`, and its valuation adjustments.

    `counterparties` gives sets their own terms by name, and any other has those of `counterparty`. `new_trades` get an
    incremental CVA. The `method` "auto" values what has no formula or grid by a `proxy`, which nested samples correct,
    and "nested" by `inner_samples` on every path. Further `settings` are those of `PortfolioProblem`.
    """
    started, engine, place = time.perf_counter(), engine or LocalEngine(), resolve_device(device)
    quantile, confidence = probability("quantile", quantile), probability("confidence", confidence)
    stream, wants_slopes = (
        Stream(whole_number("seed", seed, least=0), ("exposure",), device=place),
        flag("sensitivities", sensitivities),
    )
    fitter = Fitter(proxy, True, trainer) if one_of("method", method, ("auto", "nested")) == "auto" else None
    nesting = Nesting(fitter, 1 << whole_number("inner_samples", inner_samples, least=2, most=2**16).bit_length() - 1)
    book = Book(model, portfolio, new_trades)
    terms, notes = _terms(book.names, counterparty or Counterparty(), counterparties)
    if dates is None and not book.last:
        raise InputError("the book has no payment left to run to. Give dates, such as 'dates=[1,2,5]'")
    times = profile_dates(dates, book.last, book.asof)
    book.price(
        times[-1] + max(own.period * own.initial_margin for own in terms), device=place, engine=engine, **settings
    )
    shapes, report = slopes.shapes_of(book) if wants_slopes else {}, progress or (lambda stage, done: None)

    def built(own: Book) -> Simulation:
        return Simulation(
            own, terms, times, nesting, quantile, place, [(of, shape) for (of, _), shape in shapes.items()]
        )

    with engine.start(place) as workers, torch.no_grad():
        simulation, context = built(book), FitContext(stream.child("fit"), workers, report)
        is_regressed = simulation.is_regressed
        if is_regressed and fitter is None and any(own.initial_margin for own in terms):
            raise InputError("initial margin needs proxies of the positions that take paths. Use method=auto")
        if wants_slopes and not simulation.losses.any():
            raise InputError("sensitivities are those of CVA, which needs a hazard or a credit_spread")
        count = _paths(simulation) if paths is None else whole_number("paths", paths, least=32 * SCRAMBLES, most=2**30)
        points = min(1 << (count // SCRAMBLES).bit_length() - 1, simulation.most_points)
        streams = [stream.child(at) for at in range(count // points // GROUPS * GROUPS)]
        notes += simulation.fit(nesting, count, context)
        tallies, shares = list[Tally](), list[torch.Tensor]()
        for at, tally in enumerate(_tallies(simulation, workers, streams, points=points)):
            shares = shares or [own.new_zeros(GROUPS, *own.shape, dtype=torch.float64) for own in tally.shares]
            for total, own in zip(shares, tally.shares, strict=True):
                total[at % GROUPS] += own * (GROUPS / len(streams))
            tallies.append(tally._replace(shares=[]))
            report("Exposure", len(tallies) / len(streams))
        if not all(own.isfinite().all() for tally in tallies for own in tally.profiles.values()):
            raise SimulationError("some exposures are NaN or infinite. Check the payoffs and the model's units")

        def cvas(other: Book | None, moved: Terms | None) -> Doubles:
            own = simulation if other is None else built(other)
            _ = other and own.fit(nesting, count, context)
            found = _tallies(own, workers, streams, points=points, terms=moved, has_shares=False)
            return np.array([(x.profiles["epe"].cpu().numpy() * own.losses)[:, : len(book.names)].sum() for x in found])

        draws = np.zeros((len(streams), 0))
        if wants_slopes and simulation.is_linear:
            draws = (
                torch.stack(
                    list(workers.map(functools.partial(slopes.by_autograd, simulation, points=points), streams))
                )
                .cpu()
                .numpy()
            )
        elif wants_slopes:
            draws, notes = slopes.by_differences(simulation, shapes, cvas), [*notes, slopes.BY_DIFFERENCES]
    figures = Figures(simulation, tallies, confidence)
    rows = zip(
        slopes.keys_of(simulation.joint, shapes),
        figures.interval(np.vstack([draws, 0 * draws[:1]])).tolist(),
        strict=False,
    )
    tests = list(figures.margin_tests())
    notes += [*_warnings(book, terms, times, is_regressed), *margin_warnings(tests)]
    found: list[Any] = [
        list(figures.adjustments()),
        list(figures.points()),
        list(figures.shares([own.cpu().numpy() for own in shares])) if shares else [],
    ]
    found += [[Sensitivity(*key, *own) for key, own in rows if any(own) or key[1] != "vega"], tests]
    nested = len(streams) * nesting.paths(points) * nesting.samples * is_regressed
    cost = {"seconds": time.perf_counter() - started, "paths": len(streams) * points, "inner_samples_a_date": nested}
    value = float(book.values[: book.count].sum())
    return Exposure(value, list(dict.fromkeys([*book.warnings, *notes])), cost, *found, confidence, quantile, seed)  # type: ignore[call-arg]


def _tallies(
    simulation: Simulation, workers: Workers, streams: Sequence[Stream], points: int, **settings: Any
) -> Iterator[Tally]:
    """In the order of the `streams`. A block's scrambles are all of one of the `GROUPS`, whose shares are pooled."""
    rounds = spans(len(streams), GROUPS * simulation.scrambles_in_block(points))
    blocks = [streams[own.start + group : own.stop : GROUPS] for own in rounds for group in range(GROUPS)]
    found = workers.map(functools.partial(simulation, points=points, **settings), blocks)
    for groups in zip(*[found] * GROUPS, strict=True):
        yield from itertools.chain.from_iterable(zip(*groups, strict=True))


def _paths(simulation: Simulation) -> int:
    rows = len(simulation.terms) + 4 * len(simulation.book.price_members) + 32 * simulation.is_regressed
    rows += 2 * sum(len(own.instrument.flows.options) for own in simulation.book.curves or ())
    count = max(min(most, work / (rows * len(simulation.timeline.nows))) for most, work in _PATHS.items())
    return 1 << int(count).bit_length() - 1


def _terms(
    names: Sequence[str], usual: Counterparty, given: Mapping[str, Counterparty] | None
) -> tuple[list[Counterparty], list[str]]:
    known, notes = Names(given or ()), list(getattr(given, "warnings", ()))
    found = [usual if (at := known.find(name)) is None else list((given or {}).values())[at] for name in names]
    if not all(isinstance(own, Counterparty) for own in found):
        raise InputError("the terms of a netting set must be a Counterparty")
    if given is not None and (lacking := [repr(name) for name in names if known.find(name) is None]):
        notes.append(f"The counterparties have no terms for {listing(lacking)}, which took those of the run itself.")
    if unused := [repr(name) for name in given or () if Names(names).find(name) is None]:
        notes.append(f"The book has no position in the netting sets {listing(unused)}.")
    if lacking := [repr(name) for name, own in zip(names, found, strict=True) if own.survival(np.zeros(1)) is None]:
        notes.append(f"With no hazard or credit_spread, there is no CVA of {listing(lacking)}, and none in any total.")
    return found, notes


def _warnings(book: Book, terms: Sequence[Counterparty], times: Doubles, is_regressed: bool) -> Iterator[str]:
    if book.last and (past := int((times > book.last + 0.02).sum())):
        yield f"{past} of the dates are past the last payment, in {book.last:.4g} years, so nothing is owed on them."
    if book.last > times[-1] + 1.01 * np.diff(times, prepend=0).max():
        yield f"The dates end in {times[-1]:.4g} years and the payments in {book.last:.4g}. CVA leaves out the rest."
    if times[0] > min(book.last, 1) / 2 > 0:
        yield "Effective EPE is a mean over the first year, which these dates hardly sample. Try dates=1M."
    periods = {own.period for own in terms if own.has_collateral}
    if any(
        (np.diff(np.searchsorted(book.payments, [times - own + 1e-7, times + 1e-7]), axis=0) > 0).any()
        for own in periods
    ):
        yield (
            "A payment falls within the margin period before some dates. The collateral there was called before it, "
            "so the exposure has a spike, which CVA counts for the whole step. Closer dates weigh it truly."
        )
    if any(own.minimum_transfer and own.has_collateral for own in terms):
        yield "A minimum transfer is added to the threshold, as in Basel: it is the most that can go uncalled."
    if any(own.minimum_transfer and not own.has_collateral for own in terms):
        yield "With no threshold there is no collateral, so the minimum transfer plays no part. Give threshold=0."
    if is_regressed and any(own.initial_margin for own in terms):
        yield "Initial margin rests on proxies of the positions that take paths. Its interval leaves out their error."
