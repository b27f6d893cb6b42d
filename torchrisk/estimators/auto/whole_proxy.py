"""The fitted proxy, completed to one of the whole book's value, which can be saved."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchrisk.estimators.auto.correction import Correction
from torchrisk.estimators.auto.fitting import DenseSplines, Fit, fit_terms, unfitted
from torchrisk.proxies import LinearProxy, Part, ValueProxy
from torchrisk.proxies.module_files import is_saveable
from torchrisk.simulation import Sampler
from torchrisk.simulation.quiet import book_of
from torchrisk.simulation.training_targets import BookTargets
from torchrisk.training.sources import Block
from torchrisk.training.validation import compare
from torchrisk.training.value_proxies import describe, factor_names, value_today
from torchrisk.version import __version__

# Completing the proxy of more parts than this would take longer than the run.
_MOST_PARTS = 1000


def whole_proxy(sampler: Sampler, fit: Fit, correction: Correction) -> ValueProxy | None:
    """The known term is fitted too, which takes no inner samples. None if no file can hold the result."""
    if not is_saveable(fit.proxy):
        return None
    scenarios = fit.pilot
    parts, losses, offset = _known_parts(sampler, scenarios)
    body: nn.Module = fit.proxy
    if parts:
        if not isinstance(body, LinearProxy) or len(parts) > _MOST_PARTS:
            return None
        known = unfitted(DenseSplines(), parts, scenarios, len(scenarios))

        def block(points: range) -> Block:
            rows = scenarios[points.start : points.stop]
            return Block(rows, losses(rows))

        fit_terms(sampler, known, parts, block, len(scenarios), None)
        body = LinearProxy([*body.terms, *known.terms])
    problem, today = sampler.original, value_today(sampler.original)
    info = {"release": __version__, "recipe": "Auto", "seed": sampler.stream.seed, "source": type(problem).__name__}
    info |= {"samples": fit.inner_samples, "value": today, **describe(problem)}
    info["warnings"] = [*getattr(problem, "warnings", ()), *fit.warnings]
    proxy = ValueProxy(body, today - offset, factor_names(sampler), scenarios, info)
    selection = correction.selection
    values = proxy(selection.of(selection.pool.candidates)).to(correction.halves.device)
    report = compare(values, today - correction.halves, correction.inner_samples, selection.weights)
    proxy.info["validation"] = report.summary()
    return proxy


def _known_parts(sampler: Sampler, scenarios: Tensor) -> tuple[Sequence[Part], Callable[[Tensor], Tensor], float]:
    """The parts of the known term, a function to their losses [parts, scenarios], and the constant that is left."""
    if (book := book_of(sampler)) is not None:
        targets = BookTargets(book, whole=True)
        return targets.parts[len(book.parts) :], targets.known_losses, targets.offset
    known = sampler.problem.known_loss(scenarios)
    is_constant = torch.equal(known.min(), known.max())
    parts = [] if is_constant else [Part(tuple(range(scenarios.shape[1])))]
    return parts, lambda rows: sampler.problem.known_loss(rows)[None], float(known[0]) * is_constant
