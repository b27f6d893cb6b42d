"""Fits a basis or a network to a source of samples."""

import dataclasses
import functools
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, flag
from torchrisk.memory import require_memory
from torchrisk.noise import Sobol, Stream
from torchrisk.proxies import Basis, LinearProxy, Network, NeuralProxy, Part, Splines
from torchrisk.proxies.basis import PartPrices
from torchrisk.simulation import Progress, Sampler
from torchrisk.simulation.engine import Workers
from torchrisk.simulation.training_targets import NotDifferentiableError, TrainingTargets
from torchrisk.training.settings import trainer_settings
from torchrisk.training.sources import Block, SampleSource, Source

_SAMPLES_A_FUNCTION = 10
_PILOT_SCENARIOS = 2**12
# As measured: each is held in blocks, joined, and standardised.
_BYTES_A_NUMBER = 40


@dataclass(frozen=True)
class FitContext:
    """Where a fit runs."""

    stream: Stream
    workers: Workers
    progress: Progress


class Fitter:
    """A recipe (by default `Splines()`), whether it is fitted `by_part`, and the `trainer` settings."""

    def __init__(self, proxy: Basis | Network | None, by_part: bool, trainer: Mapping[str, Any] | None) -> None:
        if proxy is not None and not isinstance(proxy, Basis | Network):
            raise InputError(f"proxy must be a basis such as Splines(), or a Network(), not {proxy!r}")
        self.recipe = proxy or Splines()
        self.by_part = flag("by_part", by_part)
        self.trainer = trainer_settings(trainer)
        if isinstance(proxy, Network) and not by_part:
            raise InputError("a network is always fitted by part. Leave by_part=true")

    def prepare(self) -> None:
        """Import Lightning."""
        importlib.import_module("torchrisk.training.trainer")

    def unfitted(self, parts: Sequence[Part], pilot: Tensor, samples: int, prices: PartPrices | None) -> LinearProxy:
        """The basis's proxy, if so many `samples` can fit it."""
        assert isinstance(self.recipe, Basis)
        proxy = self.recipe.build(parts, pilot, samples, by_part=self.by_part, prices=prices).requires_grad_(False)
        functions = max(term.block.size for term in proxy.terms)
        if samples < _SAMPLES_A_FUNCTION * functions:
            raise InputError(
                f"{samples:,} samples are too few to fit {functions} basis functions. "
                f"Raise the budget or add rows until it has {_SAMPLES_A_FUNCTION * functions}, or use a smaller basis"
            )
        return proxy

    def fit_linear(
        self, proxy: LinearProxy, source: Source, context: FitContext, stage: str = "Fitting"
    ) -> LinearProxy:
        from torchrisk.training import least_squares, trainer

        # DDP refuses a module with nothing to differentiate by.
        module = least_squares.LeastSquares(proxy.requires_grad_(), source)
        module.map, module.report = context.workers.map, functools.partial(context.progress, stage)
        trainer.fit(module, self.trainer, context.stream.device)
        return proxy.requires_grad_(False)

    def fit_network(
        self, parts: Sequence[Part], pilot: Tensor, source: Source, context: FitContext
    ) -> tuple[NeuralProxy, list[str]]:
        """The trained proxy, and warnings."""
        from torchrisk.training import network, trainer

        assert isinstance(self.recipe, Network)
        numbers = pilot.shape[1] + len(parts) * (1 + max(len(part.factors) for part in parts))
        remedy = "Lower the budget: a network holds all of its samples, and a basis does not"
        require_memory(_BYTES_A_NUMBER * numbers * source.count, f"a network on {source.count:,} samples", remedy)
        warnings = []
        if isinstance(source, SampleSource) and self.recipe.greeks:
            try:
                blocks = list(
                    context.workers.map(dataclasses.replace(source, gradients=True).block, range(source.blocks))
                )
            except NotDifferentiableError:
                warnings.append(
                    "Autograd cannot follow this problem's samples, so the network learnt from values alone."
                )
        if warnings or not (isinstance(source, SampleSource) and self.recipe.greeks):
            blocks = list(context.workers.map(source.block, range(source.blocks)))
        gradients = (
            None
            if blocks[0].gradients is None
            else torch.cat([b.gradients for b in blocks if b.gradients is not None], -1)
        )
        samples = Block(
            torch.cat([b.scenarios for b in blocks]), torch.cat([b.losses for b in blocks], -1), None, gradients
        )
        seed = context.stream.child("network").noise().seed() // 2
        proxy = self.recipe.build(parts, pilot, seed)
        module = network.NetworkFit(proxy, self.recipe, samples, [len(p.spots) or len(p.factors) for p in parts], seed)
        module.report = functools.partial(context.progress, "Training")
        trainer.fit(module, self.trainer, context.stream.device, epochs=self.recipe.epochs, name=module.identity())
        module.finish()
        return proxy.requires_grad_(False), warnings


def fit_context(sampler: Sampler) -> FitContext:
    return FitContext(sampler.stream, sampler.workers, sampler.progress)


def pilot_scenarios(sampler: Sampler, count: int = _PILOT_SCENARIOS) -> Tensor:
    """Typical scenarios [scenarios, factors], which set a proxy's scales. They take no inner samples."""
    return sampler.problem.scenarios(count, Sobol(sampler.stream.child("pilot"), range(count)))


def sample_source(sampler: Sampler, targets: TrainingTargets, count: int, purpose: str = "fit") -> SampleSource:
    size = min(sampler.scenarios_in_block, sampler.samples_in_block)
    return SampleSource(targets, count, size, sampler.stream.child(purpose))
