"""`risk_by_cause`: how much of a book's VaR and ES comes from prices, from implied vols, and from time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.estimators.result import Result
from torchrisk.measures import normal_multiple
from torchrisk.noise import Sobol, Stream
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.sampler import root_stream
from torchrisk.tensors import spans

_SCENARIOS, _MOST_IN_A_TAIL, _STILL_SCENARIOS, _SAMPLES = 2**15, 1024, 2**9, 8
# Of the chance of the tail: how far on each side of VaR its scenarios may lie.
_WINDOW = 0.4
_BLOCK = 2**21


class Cause(NamedTuple):
    """One cause's share of the measure with this `name` and `parameter`."""

    cause: str
    """"prices", "vols" or "time"."""
    name: str
    parameter: float
    estimate: float
    low: float
    high: float


@torch.no_grad()
def risk_by_cause(problem: PortfolioProblem, result: Result) -> list[Cause]:
    """Shares that add up to each VaR and ES of the problem's `result`.

    That of time is the loss if no price or vol moves. That of vols is what their moves add, in the scenarios that make
    the measure, and that of prices is the rest. Where vols move and positions are simulated, the result needs a proxy.
    """
    model, wanted = problem.model, [item for item in result.measures if item.name in ("var", "es")]
    vols, stream = slice(len(model.symbols), len(model.factors)), root_stream(problem, result.seed).child("causes")
    if (has_vols := vols.start < vols.stop) and problem.parts and result.proxy is None:
        raise InputError("with moving vols and simulated positions, risk by cause needs the estimator auto")
    multiple, today = normal_multiple(result.confidence), model.today[vols].to(problem.device)

    def with_still_vols(scenarios: Tensor) -> Tensor:
        return torch.cat([scenarios[:, : vols.start], today.expand(len(scenarios), -1), scenarios[:, vols.stop :]], 1)

    def mean(values: Tensor) -> tuple[float, float]:
        return float(values.mean()), multiple * float(values.std()) / math.sqrt(len(values))

    still = problem.still_scenarios(_STILL_SCENARIOS, stream.child("still").noise())
    time, ranked = (
        mean(_losses(problem, with_still_vols(still), stream)),
        _ranked(problem, result, stream) if has_vols else None,
    )
    causes = []
    for item in wanted:
        moved, level = (0.0, 0.0), item.parameter or 0.0
        if ranked is not None:
            size = (1 - level) * len(ranked)
            ends = (0, size) if item.name == "es" else (size * (1 - _WINDOW), size * (1 + _WINDOW))
            tail = ranked[int(ends[0]) : max(math.ceil(ends[1]), int(ends[0]) + 2)]
            tail = tail[:: math.ceil(len(tail) / _MOST_IN_A_TAIL)]
            moved = mean(_losses(problem, tail, stream) - _losses(problem, with_still_vols(tail), stream))
        rest = item.estimate - moved[0] - time[0], math.hypot((item.high - item.low) / 2, moved[1], time[1])
        causes += [
            Cause(cause, item.name, level, share, share - margin, share + margin)
            for cause, (share, margin) in {"prices": rest, "vols": moved, "time": time}.items()
        ]
    return causes


def _losses(problem: PortfolioProblem, scenarios: Tensor, stream: Stream) -> Tensor:
    """Unbiased, and on the same paths in every call [scenarios]."""
    blocks = enumerate(scenarios.split(max(int(_BLOCK / max(_SAMPLES * problem.width, problem.scenario_width)), 1)))
    if not problem.parts:
        return torch.cat([problem.known_loss(block) for _, block in blocks])
    return torch.cat(
        [problem.inner_losses(block, _SAMPLES, stream.child(at).noise()).mean(dim=1) for at, block in blocks]
    )


def _ranked(problem: PortfolioProblem, result: Result, stream: Stream) -> Tensor:
    """Scenarios, from the greatest loss down."""
    count = min(_SCENARIOS, 2 ** max(int(math.log2(16 * _BLOCK / len(problem.factor_names))), 12))
    blocks = spans(count, max(int(_BLOCK / problem.scenario_width), 1))
    pieces = [problem.scenarios(len(span), Sobol(stream.child("outer"), span)) for span in blocks]
    if problem.parts and result.proxy is not None:
        losses = [-result.proxy.predict(own.to(result.proxy.low.device)).to(own.device) for own in pieces]
    else:
        losses = list(map(problem.known_loss, pieces))
    return torch.cat(pieces)[torch.cat(losses).argsort(descending=True, stable=True)]
