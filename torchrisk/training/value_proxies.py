"""`train` and `validate`: a value proxy that stands on its own, to be saved and used again."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.errors import InputError, probability, whole_number
from torchrisk.instruments.base import stated_terms
from torchrisk.memory import within_memory
from torchrisk.noise import Stream
from torchrisk.proxies import Basis, Network, Part, ValueProxy
from torchrisk.proxies.basis import PartPrices
from torchrisk.simulation import Engine, LocalEngine, PortfolioProblem, Problem, Progress, Sampler
from torchrisk.simulation.first_release import WARNING, as_first_released
from torchrisk.simulation.sampler import root_stream
from torchrisk.simulation.training_targets import training_targets
from torchrisk.training.fitting import FitContext, Fitter, fit_context, pilot_scenarios, sample_source
from torchrisk.training.sources import ScenarioTable, Source, TableSource
from torchrisk.training.validation import LEAST_SAMPLES, TAIL, Validation, compare, validate_on
from torchrisk.version import __version__

_LEAST_BUDGET = 1000
_LEAST_ROWS = 100
_LEAST_TAIL = 10


@within_memory
def train(
    data: Problem | ScenarioTable,
    proxy: Basis | Network | None = None,
    *,
    budget: float | None = None,
    validation: float = 0.2,
    by_part: bool = True,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> tuple[ValueProxy, Validation]:
    """A proxy of the whole book's value at the horizon, and how it fared on samples that it had not seen.

    `proxy` is a basis, by default `Splines()`, or a `Network()`. `data` is a problem, of which `budget` inner
    samples are drawn (by default a million), or a table. The share `validation` of either is held back.
    """
    fitter, share = Fitter(proxy, by_part, trainer), probability("validation", validation)
    seed, engine = whole_number("seed", seed, least=0), engine or LocalEngine()
    info = {"release": __version__, "recipe": type(fitter.recipe).__name__, "seed": seed}
    if isinstance(data, ScenarioTable):
        if budget is not None:
            raise InputError("a budget does not apply to a table: all of its rows are used")
        with engine.start(data.scenarios.device) as workers, torch.no_grad():
            context = FitContext(Stream(seed, device=data.scenarios.device), workers, progress or (lambda *_: None))
            result, report = _train_on_table(data, fitter, share, context, info)
    else:
        total = whole_number("budget", 1e6 if budget is None else budget, least=_LEAST_BUDGET, most=1e15)
        stream = root_stream(data, seed)
        with engine.start(stream.device) as workers, torch.no_grad():
            result, report = _train_on_problem(Sampler(data, stream, workers, progress), fitter, total, share, info)
    if TAIL * report.scenarios < _LEAST_TAIL:
        result.info["warnings"].append(f"Validation had only {report.scenarios} scenarios, too few to judge the tail.")
    result.info["validation"] = report.summary()
    return result, report


@within_memory
def validate(
    proxy: ValueProxy, problem: Problem, *, budget: float = 1e6, seed: int = 0, engine: Engine | None = None
) -> Validation:
    """The proxy's error on `problem`, from `budget` fresh inner samples."""
    problem = problem_of(proxy, problem)
    stream = root_stream(problem, whole_number("seed", seed, least=0)).child("again")
    total = whole_number("budget", budget, least=LEAST_SAMPLES, most=1e15)
    with (engine or LocalEngine()).start(stream.device) as workers, torch.no_grad():
        sampler = Sampler(problem, stream, workers)
        columns = matching_columns(proxy, sampler)
        return validate_on(sampler, lambda x: proxy.predict(x[:, columns]).to(x.device), value_today(problem), total)


def problem_of(proxy: ValueProxy, problem: Problem) -> Problem:
    """The problem, which is read as release 0.1 did if the proxy was trained then, and only so is a proxy of it."""

    def agreement(candidate: Problem) -> tuple[bool, bool, bool]:
        now, names = describe(candidate), getattr(candidate, "factor_names", proxy.factors)
        has_horizon = abs(proxy.info.get("horizon", 0) - now.get("horizon", 0)) <= 1e-9
        changed = changes(proxy, candidate)
        return has_horizon and sorted(names) == sorted(proxy.factors), "book" not in changed, "market" not in changed

    if "calendar" in proxy.info or "book" not in proxy.info or all(agreement(problem)):
        return problem
    best = max([problem, *as_first_released(problem)], key=agreement)
    if best is not problem and isinstance(best, PortfolioProblem):
        best.warnings.append(WARNING.format(proxy.name))
    return best


def changes(proxy: ValueProxy, problem: Problem) -> list[str]:
    """Which of the "book", its initial "levels" and the "market" are not those that the proxy was trained on."""
    now = describe(problem)
    found: list[str] = [
        key for key in ("book", "market", "levels") if key in now and proxy.info.get(key) not in (None, now[key])
    ]
    if "book" in found and "calendar" not in proxy.info and isinstance(problem, PortfolioProblem):
        # Release 0.1 found an American's vol from its price on paths, so its digest differs. The value must then agree.
        is_quoted = any(item.price is not None and item.instrument.pays_early for item in problem.given[1])
        if is_quoted and abs(proxy.info["value"] - problem.value) < 1e-4 * problem.position_values.abs().sum():
            found.remove("book")
    return found


def matching_columns(proxy: ValueProxy, sampler: Sampler) -> list[int]:
    """Where the proxy's factors lie in the sampler's scenarios, if it is a proxy for that problem's value."""
    columns = proxy.columns_in(factor_names(sampler), "the book")
    for setting, now in describe(sampler.original).items():
        then = proxy.info.get(setting, now)
        if setting in ("horizon", "discount") and abs(then - now) > 1e-9:
            raise InputError(f"{proxy.name} was trained with {setting}={then}, not {now}. Set that, or train another")
    return columns


def factor_names(sampler: Sampler) -> Sequence[str]:
    names = getattr(sampler.original, "factor_names", None)
    return names or [f"S{index + 1}" for index in range(pilot_scenarios(sampler, 2).shape[1])]


def value_today(problem: Problem) -> float:
    return float(getattr(problem, "value", None) or 0.0)


def describe(problem: Problem) -> dict[str, Any]:
    """What a value at the horizon depends on, besides the factors: for a book, digests of it and of its pricing."""
    if not isinstance(problem, PortfolioProblem):
        return {}
    model = problem.model
    book = sorted(
        repr((type(item.instrument).__name__, stated_terms(item.instrument), item.units)) for item in problem.portfolio
    )
    pricing = [f"{value:.9g}" for value in (model.rate, *model.vol, *model.dividend, *model.correlation.flatten())]
    pricing += [] if model.is_lognormal else [repr(model.dynamics)]
    pricing += model.further_terms
    struck = sorted(
        {name for item in problem.portfolio if item.instrument.is_struck_today() for name in item.instrument.symbols}
    )
    levels = [f"{float(model.spot[model.index(name)]):.9g}" for name in struck]
    digests = {
        name: hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
        for name, parts in (("book", book), ("market", pricing), ("levels", levels))
    }
    return {"horizon": problem.horizon, "calendar": model.clock is not None, "discount": problem.discount, **digests}


def _train_on_problem(
    sampler: Sampler, fitter: Fitter, budget: int, share: float, info: dict[str, Any]
) -> tuple[ValueProxy, Validation]:
    problem, held_back = sampler.original, max(int(share * budget), LEAST_SAMPLES)
    whole, pilot, today = (
        training_targets(problem, sampler.stream, whole=True),
        pilot_scenarios(sampler),
        value_today(problem),
    )
    source = sample_source(sampler, whole, max(budget - held_back, LEAST_SAMPLES))
    body, warnings = _fit(fitter, whole.parts, pilot, source, fit_context(sampler), whole.prices)
    info |= {"source": type(problem).__name__, "samples": source.count, "value": today, **describe(problem)}
    info["warnings"] = [*getattr(problem, "warnings", ()), *warnings]
    seen = pilot_scenarios(sampler, min(source.count, sampler.scenarios_in_block))
    proxy = ValueProxy(body, today - whole.offset, factor_names(sampler), seen, info)
    return proxy, validate_on(sampler, proxy, today, budget - source.count)


def _train_on_table(
    table: ScenarioTable, fitter: Fitter, share: float, context: FitContext, info: dict[str, Any]
) -> tuple[ValueProxy, Validation]:
    count = len(table.values)
    if count < _LEAST_ROWS:
        raise InputError(f"{table.source} has {count} rows, and a proxy needs {_LEAST_ROWS} or more")
    order = context.stream.child("order").noise().normals(1, count)[0].argsort(stable=True)
    held_back, rows = order.tensor_split([min(max(int(share * count), 10), count - 50)])
    source = TableSource(table, rows)
    pilot, parts = table.scenarios[rows[: 2**12]], [Part(tuple(range(len(table.factors))))]
    body, warnings = _fit(fitter, parts, pilot, source, context, None)
    info |= {"source": table.source, "samples": len(rows), "warnings": [*table.warnings, *warnings]}
    proxy = ValueProxy(body, 0.0, table.factors, torch.stack(table.scenarios.aminmax(dim=0)), info)
    return proxy, compare(proxy(table.scenarios[held_back]), table.values[held_back].T)


def _fit(
    fitter: Fitter, parts: Sequence[Part], pilot: Tensor, source: Source, context: FitContext, prices: PartPrices | None
) -> tuple[nn.Module, list[str]]:
    if isinstance(fitter.recipe, Network):
        return fitter.fit_network(parts, pilot, source, context)
    return fitter.fit_linear(fitter.unfitted(parts, pilot, source.count, prices), source, context), []
