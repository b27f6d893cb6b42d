"""The LightningModule that fits a linear proxy."""

from collections.abc import Callable

import lightning
from torch import Tensor

from torchrisk.proxies import LinearProxy
from torchrisk.simulation.engine import Workers
from torchrisk.training.data import FOLDS, Block
from torchrisk.training.normal_equations import Statistics, accumulate, solve


class LeastSquares(lightning.LightningModule):
    """One epoch gathers the normal equations in float64, and its end solves them. There is no optimiser."""

    def __init__(self, proxy: LinearProxy, workers: Workers, report: Callable[[float], None]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.proxy = proxy
        self.errors: list[Tensor] = []
        """After the fit, draws of each term's coefficient error [folds, parts, functions]."""
        self._workers = workers
        self._report = report
        self._statistics: list[Statistics] = []

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self._statistics = []
        for term in self.proxy.terms:
            shape, zeros = (FOLDS, *term.coefficients.shape), term.coefficients.new_zeros
            self._statistics.append(Statistics(zeros(*shape, shape[-1]), zeros(*shape, 1)))

    def training_step(self, batch: list[Block], batch_index: int) -> None:
        # Each fold has its own sums, so the threads share nothing and the order of additions is fixed.
        def gather(fold: int) -> None:
            for term, (gram, moment) in zip(self.proxy.terms, self._statistics, strict=True):
                accumulate(term, batch[fold], Statistics(gram[fold], moment[fold]))

        list(self._workers.map(gather, range(FOLDS)))
        self._report((batch_index + 1) / self.trainer.num_training_batches)

    def on_train_epoch_end(self) -> None:
        self.errors = []
        for term, statistics in zip(self.proxy.terms, self._statistics, strict=True):
            coefficients, errors = solve(statistics, term.penalty)
            term.coefficients.copy_(coefficients)
            self.errors.append(errors)
