"""The first step: a proxy of each part, from a wide design with a Sobol net in every scenario."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.memory import block_size
from torchrisk.noise import Sobol, Stream
from torchrisk.noise.tilted import GivenNormals
from torchrisk.proxies import Basis, LinearProxy, Network, NeuralProxy, Part, Polynomials, Splines, blocks
from torchrisk.proxies.basis import MOST_FUNCTIONS, PartPrices, Setting
from torchrisk.proxies.tabulated import Tabulated
from torchrisk.simulation import Sampler
from torchrisk.simulation.quiet import Draw, net_means
from torchrisk.simulation.training_targets import training_targets
from torchrisk.tensors import place_for, spans
from torchrisk.training.fitting import Fitter, fit_context, pilot_scenarios, sample_source
from torchrisk.training.normal_equations import Statistics, accumulate
from torchrisk.training.smoothing import solve_smoothly
from torchrisk.training.sources import Block

_PILOT, _LEAST_PILOT, _MOST_PILOT_NUMBERS = 2**12, 2**9, 2**23
_FEWEST_SCENARIOS = 1500
_SCENARIOS_A_FUNCTION = 10
_MOST_NETWORK_SAMPLES = 2**21
_MOST_SUMS_OF_A_BLOCK = 2**25


class DenseSplines(Splines):
    """Splines with knots to spare in a lone factor, for a fit that smooths by itself."""

    def block(self, setting: Setting) -> blocks.Block:
        """Where they are too many to fit, a linear function of as many factors as can be."""
        splines, most = super().block(setting), min(setting.samples // _SCENARIOS_A_FUNCTION, MOST_FUNCTIONS)
        if splines.size <= most:
            return splines
        parts = [Part(part.factors[: most - 1]) for part in setting.parts]
        return Polynomials(1).block(replace(setting, parts=parts))

    def knot_count(self, samples: int, features: int) -> int:
        if features > 1:
            return super().knot_count(samples, features)
        return min(round(samples ** (1 / 3)), samples // 50)


@dataclass(frozen=True)
class Fit:
    """A proxy of the simulated parts, a quick stand-in for it, and what it took."""

    proxy: LinearProxy | NeuralProxy
    quick: Callable[[Tensor], Tensor]
    scenarios: int
    inner_samples: int
    pilot: Tensor
    """The scenarios that it is scaled to."""
    warnings: Sequence[str] = ()


def _most_factors(sampler: Sampler) -> int:
    return max((len(part.factors) for part in sampler.problem.parts), default=1)


def fit_proxy(sampler: Sampler, fitter: Fitter, draw: Draw, dimensions: int | None, budget: int) -> Fit:
    """`draw` samples the parts, and `dimensions` is the number of a scenario's normals, if they can be scaled."""
    if isinstance(fitter.recipe, Network):
        parts = training_targets(sampler.original, sampler.stream)
        source = sample_source(sampler, parts, min(budget, _MOST_NETWORK_SAMPLES))
        pilot = pilot_scenarios(sampler)
        network, warnings = fitter.fit_network(parts.parts, pilot, source, fit_context(sampler))
        return Fit(network, network, source.count, source.count, pilot, warnings)
    proxy, pilot, samples = design(sampler, fitter.recipe, dimensions, budget)
    count, stream = budget // samples, sampler.stream.child("fit")

    def block(points: range) -> Block:
        scenarios = wide_scenarios(sampler, dimensions, stream, points)
        # In their own order the scenarios would follow the same Sobol digits as their nets, and share their errors.
        scenarios = scenarios[scenarios[:, 0].argsort(stable=True)]
        return Block(scenarios, net_means(sampler, draw, scenarios, samples, stream.child("inner", points.start)))

    fit_terms(sampler, proxy, sampler.problem.parts, block, count, "Fitting")
    return Fit(proxy, Tabulated(proxy, sampler.problem.parts, pilot), count, count * samples, pilot)


def design(sampler: Sampler, basis: Basis, dimensions: int | None, budget: int) -> tuple[LinearProxy, Tensor, int]:
    """The unfitted proxy, the scenarios that it is scaled to, and the samples to take in each scenario.

    Larger nets are less noisy, but many factors or functions need many scenarios.
    """
    count = min(max(1 << (_MOST_PILOT_NUMBERS // sampler.scenario_width).bit_length() >> 1, _LEAST_PILOT), _PILOT)
    pilot = wide_scenarios(sampler, dimensions, sampler.stream.child("fit"), range(count))
    # Only a basis from outside can want closed-form prices, which take time to set up.
    prices = None if isinstance(basis, Splines) else training_targets(sampler.original, sampler.stream).prices
    factors = _most_factors(sampler)
    wanted = max(min(8 + 4 * factors, 40) * math.sqrt(budget), _FEWEST_SCENARIOS, 4 * _SCENARIOS_A_FUNCTION * factors)
    samples = 1 << max(round(math.log2(budget / wanted)), 0)
    proxy = unfitted(basis, sampler.problem.parts, pilot, budget // samples, prices)
    functions = max(term.block.size for term in proxy.terms)
    if budget < _SCENARIOS_A_FUNCTION * functions:
        raise InputError(
            f"the fit's share of the budget, {budget:,} samples, is too little for {functions} basis functions. "
            f"Raise the budget {math.ceil(_SCENARIOS_A_FUNCTION * functions / budget)} times, or use a smaller basis"
        )
    return proxy, pilot, min(samples, 1 << (budget // (_SCENARIOS_A_FUNCTION * functions)).bit_length() >> 1)


def unfitted(
    basis: Basis, parts: Sequence[Part], pilot: Tensor, samples: int, prices: PartPrices | None = None
) -> LinearProxy:
    near = pilot.to(place_for(pilot.numel(), pilot.device)) if isinstance(basis, Splines) else pilot
    return basis.build(parts, near, samples, prices=prices).requires_grad_(False).to(pilot.device)


def wide_scenarios(sampler: Sampler, dimensions: int | None, stream: Stream, points: range) -> Tensor:
    """Sobol scenarios that reach into the tails: less so for parts of many factors, which have more to spread over."""
    if dimensions is None:
        return sampler.problem.scenarios(len(points), Sobol(stream, points))
    width = 1 + 0.5 / math.sqrt(_most_factors(sampler))
    normals = Sobol(stream, points).normals(dimensions, len(points)).mul_(width)
    return sampler.problem.scenarios(len(points), GivenNormals(normals, stream.child("rest", points.start)))


def fit_terms(
    sampler: Sampler,
    proxy: LinearProxy,
    parts: Sequence[Part],
    block: Callable[[range], Block],
    count: int,
    stage: str | None,
) -> None:
    """Fit the proxy to the blocks of `count` scenarios."""

    def sums(data: Block) -> Iterator[Tensor]:
        for term in proxy.terms:
            zeros, shape = term.coefficients.new_zeros, term.coefficients.shape
            statistics = Statistics(zeros(*shape, shape[-1]), zeros(*shape, 1))
            accumulate(term, data, statistics)
            yield from (*statistics, term.targets(data.losses).square().sum(dim=1))

    size = min(sampler.scenarios_in_block, sampler.samples_in_block, block_size(_PILOT, sampler.stream.device))
    pieces: Iterator[Iterable[Tensor]]
    if sum(term.coefficients.numel() * term.block.size for term in proxy.terms) <= _MOST_SUMS_OF_A_BLOCK:
        pieces = sampler.run(stage, lambda points: list(sums(block(points))), spans(count, size))
    else:
        # Several blocks wait their turn, and with so many parts their samples are smaller than their sums.
        pieces = map(sums, sampler.run(stage, block, spans(count, size)))
    totals = list(next(pieces))
    for more in pieces:
        for total, piece in zip(totals, more, strict=True):
            total.add_(piece)
    for place, term in enumerate(proxy.terms):
        given = *totals[3 * place : 3 * place + 3], term.block.penalty
        gram, moment, squares, penalty = (own.to(place_for(given[0].numel(), own.device)) for own in given)
        # Noise in one region would have a quiet one smoothed flat. Only many factors leave no choice.
        most = 1 if len(parts[int(term.parts[0])].factors) <= 2 else 5
        term.coefficients.copy_(solve_smoothly(Statistics(gram, moment), squares, count, penalty, most))
