"""The LightningModule that fits a linear proxy."""

import functools
import pickle
from typing import Any

import torch

from torchrisk.proxies.linear import FOLDS, LinearProxy
from torchrisk.training.normal_equations import Statistics, block_statistics, solve
from torchrisk.training.sources import Source
from torchrisk.training.trainer import Fit


class LeastSquares(Fit):
    """One epoch gathers the normal equations in float64, and its end solves them. There is no optimiser.

    A batch is a number: that of one block for each fold. Under DDP the processes share out the folds.
    """

    def __init__(self, proxy: LinearProxy, source: Source) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.proxy = proxy
        self._source = source
        self._statistics: list[Statistics] = []

    def __getstate__(self) -> dict[str, Any]:
        """DDP would move the problem's tensors to shared memory, and leave NumPy's views of them on freed memory."""
        return super().__getstate__() | {"_source": pickle.dumps(self._source)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_source": pickle.loads(state["_source"])})

    def train_dataloader(self) -> range:
        return range(self._source.blocks // FOLDS)

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self._statistics = []
        for term in self.proxy.terms:
            shape, zeros = term.errors.shape, term.errors.new_zeros
            self._statistics.append(Statistics(zeros(*shape, shape[-1]), zeros(*shape, 1)))

    def training_step(self, batch: int, batch_index: int) -> None:
        folds = range(self.global_rank, FOLDS, self.trainer.world_size)
        gather = functools.partial(block_statistics, self.proxy, self._source)
        for fold, found in zip(folds, self.map(gather, [batch * FOLDS + fold for fold in folds]), strict=True):
            for totals, own in zip(self._statistics, found, strict=True):
                totals.gram[fold] += own.gram
                totals.moment[fold] += own.moment
        done = (batch + 1) * FOLDS / self._source.blocks
        self.record({"samples": done * self._source.count}, batch)
        self.report(done)

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        for term, statistics in zip(self.proxy.terms, self._statistics, strict=True):
            totals = Statistics(*(self.trainer.strategy.reduce(sums, reduce_op="sum") for sums in statistics))
            coefficients, errors = solve(totals, term.block.penalty)
            term.coefficients.copy_(coefficients)
            term.errors.copy_(errors)
        self._statistics = []
