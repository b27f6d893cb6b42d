"""What a few draws of every position say about its term of the loss. The work is linear in the book."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, SimulationError
from torchrisk.memory import block_size
from torchrisk.noise import Stream
from torchrisk.simulation.engine import LocalEngine
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.subsampling.deltas import deltas_today
from torchrisk.simulation.subsampling.families import FORMULA, TensorBook, tensor_book
from torchrisk.simulation.subsampling.picks import Listed
from torchrisk.simulation.subsampling.schedules import Sizes
from torchrisk.simulation.subsampling.terms import DELTA, Terms
from torchrisk.tensors import spans

_FEWEST_SCENARIOS, _MOST_SCENARIOS, _MOST_NUMBERS = 64, 2048, 2**20
_BLOCK, _OWN_BLOCK = 2**17, 2**19
_TAIL = 8
# A position whose few draws missed its payoff is taken to be at least this share of its family's size for its
# exposure. Too small a chance would make its rare draws huge.
_DEFENCE = 0.1
# A position's exposure times a move of so many deviations stands for the error that its delta's can make.
_TAIL_MOVE = 3.0


def subsampling_refusal(problem: object) -> str | None:
    """The reason that a problem's positions cannot be drawn one by one, if there is one."""
    if not isinstance(problem, PortfolioProblem):
        return None if hasattr(problem, "tensor_book") else "it is not a book of positions"
    foreign = (at for at in problem.layout.simulated if problem.portfolio.positions[at].instrument.paid_in)
    return next((f"{problem.portfolio.describe(at)} takes paths in another currency" for at in foreign), None)


class Pilot:
    """A problem's families with the given control variates. Its noise is fixed, so that a book has one schedule."""

    def __init__(self, problem: Any, controls: Sequence[str], milstein: Sequence[str]) -> None:
        if milstein and not isinstance(problem, PortfolioProblem):
            raise InputError("milstein takes the ids of a portfolio's positions, and this problem has no portfolio")
        is_tensors = not isinstance(problem, PortfolioProblem)
        self.book: TensorBook = problem.tensor_book if is_tensors else tensor_book(problem, milstein)
        self._stream = Stream(0, ("subsampling",), problem.dtype, problem.device)
        model, offline = self.book.model, Stream(0, ("deltas",), torch.float64)
        self.families, errors = [], torch.zeros_like(model.spot)
        for number, family in enumerate(self.book.families):
            deltas = deltas_today(family, self.book, offline.child(number)) if DELTA in controls else None
            self.families.append(Terms(family, self.book, controls, deltas, problem.dtype, problem.device))
            if deltas is not None and self.families[-1].is_pathwise:
                errors += deltas.errors**2
        self._moves = model.spot * model.vol * self.book.horizon**0.5
        self.loss_error = _TAIL_MOVE * float((errors * self._moves**2).sum().sqrt())
        """The standard error of a large loss that comes from simulated deltas."""
        numbers = sum(family.batch.dates.numel() for family in self.book.families)
        count = min(max(_MOST_NUMBERS // max(numbers, 1), _FEWEST_SCENARIOS), _MOST_SCENARIOS)
        self.scenarios: Tensor = problem.scenarios(count, self._stream.child("outer").noise())
        self.sizes, losses = self._measured()
        self.loss_variance = max(float(losses.T.cov()[0, 1]), 0.0)

        # The measures look at the large losses, where a control from today's prices does least well.
        worst = losses.sum(dim=1).topk(count // _TAIL).indices
        spreads = losses.var(dim=1)
        self.tail_factor = float(spreads[worst].mean() / spreads.mean()) if spreads.any() else 1.0
        """By which the variance of a sample is greater there."""
        blocks = self.scenarios[worst].split(max(int(block_size(_OWN_BLOCK, problem.device) / problem.width), 1))
        noise = self._stream.child("own").noise()
        own = torch.cat([problem.simulated_losses(block, _TAIL, noise) for block in blocks])
        self.own_variance = float(own.double().var(dim=1).mean())
        """Of the problem's own inner sample there."""

    def _measured(self) -> tuple[list[Sizes], Tensor]:
        """Also two independent samples of the loss [scenarios, 2], up to a constant."""
        sizes, losses = [], self.book.rest.loss(self.scenarios)[:, None].cpu().repeat(1, 2)
        prices = self.scenarios.cpu()
        for number, terms in enumerate(self.families):
            family, noise = terms.family, self._stream.child(number).noise()
            rows, samples = self.scenarios.to(terms.dtype).contiguous(), 1 if family.route == FORMULA else 2
            squares, variances = [], []
            for block in spans(
                len(family), max(block_size(_BLOCK, rows.device) // (len(rows) * samples * terms.numbers), 1)
            ):
                picks = Listed(torch.arange(block.start, block.stop, device=rows.device), rows, samples)
                draws = terms.draw(picks, noise).cpu()
                losses += torch.tensordot(terms.weights[block.start : block.stop], draws.double(), dims=1)
                squares.append(draws.square().mean(dim=(1, 2)).double())
                variances.append((draws[..., 0] - draws[..., -1]).square().mean(dim=1).double() / 2)
            slopes = torch.zeros_like(self._moves).index_add_(0, family.batch.assets.flatten(), terms.slopes.flatten())
            losses -= (prices[:, : len(slopes)] @ slopes)[:, None]
            exposures = (
                self._moves[family.batch.assets].sum(dim=0) + 1e-3 * self.book.model.spot[family.batch.assets[0]]
            ) ** 2
            measured = (torch.cat(column) for column in (squares, variances))
            sizes.append(
                Sizes(*((x + _DEFENCE * exposures * (x / exposures).mean()) * terms.weights**2 for x in measured))
            )
        if not losses.isfinite().all():
            raise SimulationError("the loss is NaN or infinite in some scenarios. Check the payoffs and the model")
        return sizes, losses


_PILOTS: weakref.WeakKeyDictionary[Any, dict[tuple[Any, ...], Pilot]] = weakref.WeakKeyDictionary()


def pilot(problem: Any, controls: Sequence[str], milstein: Sequence[str] = ()) -> Pilot:
    """It is kept for as long as the problem is, so that a study pays for it once."""
    held, key = _PILOTS.setdefault(problem, {}), (frozenset(controls), frozenset(milstein))
    if key not in held:
        with LocalEngine(1).start(problem.device), torch.no_grad():
            held[key] = Pilot(problem, controls, milstein)
    return held[key]
