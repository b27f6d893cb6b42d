"""The LightningModule that fits a logistic regression at every date: Jiang, Hong and Nelson, sections 3 and 4."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.proxies.logistic import LogisticFit
from torchrisk.training.proximal_newton import PRIOR, Data, covariance, log_losses, solve
from torchrisk.training.trainer import Fit

_CANDIDATES, _LEAST_CANDIDATE = 12, 0.002
_ROUGH, _FINE = 1e-3, 1e-10
# Folds that need more steps are close to separated, and their penalty will not be the one that is picked.
_ROUGH_STEPS = 25


@dataclass(frozen=True)
class Selection:
    """How cross-validation picks each date's penalty."""

    folds: int
    criterion: str
    sparse: bool
    """Whether to take the greatest penalty within a standard error of the best."""


class LogisticTraining(Fit):
    """A batch is one candidate penalty, solved for all dates and folds. The epoch's end refits on all paths.

    `design` is [dates, functions, paths], `labels` [paths], and `present` [dates, paths] says which paths have begun.
    Without a `selection` the fit's own penalties are used. With `refit`, the functions that the lasso keeps are fitted
    again without it. Under DDP the processes share out the dates.
    """

    converged: Tensor
    candidates: Tensor
    scores: Tensor
    """For each candidate, the held-out score [candidates, dates]."""

    def __init__(
        self,
        fit: LogisticFit,
        design: Tensor,
        labels: Tensor,
        present: Tensor,
        selection: Selection | None,
        refit: bool,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.proxy, self._selection, self._refit = fit, selection, refit
        self._given = design, labels, present
        self.register_buffer("converged", torch.ones((), device=design.device))
        for name in ("candidates", "scores"):
            self.register_buffer(name, fit.penalties.new_zeros(_CANDIDATES, len(design)))

    def train_dataloader(self) -> range:
        return range(1 if self._selection is None else _CANDIDATES)

    def configure_optimizers(self) -> None:
        return None

    @torch.no_grad()
    def on_train_epoch_start(self) -> None:
        ranks = self.trainer.world_size
        self._dates = slice(self.global_rank % len(self._given[0]), None, ranks)
        design, labels, present = (item.to(self.device) for item in self._given)
        design, weights = design[self._dates], present[self._dates, None].to(design.dtype)
        count, hits = weights.sum(dim=2, keepdim=True), (weights * labels).sum(dim=2, keepdim=True)
        # Where all labels agree, half a label of the other kind gives a finite constant.
        mean = (hits + 0.5) / (count + 1)
        labels = torch.where((hits == 0) | (hits == count), mean, labels.to(design.dtype))
        self._greatest = (((labels - hits / count) * weights) @ design[:, 1:].mT).abs().amax(dim=2).clamp(min=PRIOR)
        if self._selection is not None:
            folds = self._selection.folds
            own = torch.arange(design.shape[2], device=self.device) % folds
            kept = own != torch.arange(-1, folds, device=self.device)[:, None]
            weights = weights * kept
        self._data = Data(design, labels, weights)
        self._current = design.new_zeros(*weights.shape[:2], design.shape[1])
        self._current[..., :1] = mean.logit()
        self._path: list[Tensor] = []
        self._losses: list[Tensor] = []

    @torch.no_grad()
    def training_step(self, batch: int, batch_index: int) -> None:
        if self._selection is None:
            return
        data, penalty = self._data, self._greatest * _LEAST_CANDIDATE ** ((batch + 1) / _CANDIDATES)
        shares = data.weights.sum(dim=2) / data.weights[:, :1].sum(dim=2)
        self._current = solve(data, penalty * shares, self._current, _ROUGH, _ROUGH_STEPS)[0]
        logits = self._current[:, 1:] @ data.design
        logits = (logits * (data.weights[:, :1] - data.weights[:, 1:])).sum(dim=1, keepdim=True)
        is_error = self._selection.criterion == "error"
        losses = ((logits > 0) != (data.labels > 0.5)).to(logits.dtype) if is_error else log_losses(logits, data.labels)
        self._losses.append((losses * data.weights[:, :1])[:, 0])
        self._path.append(self._current[:, :1])
        self.candidates[batch, self._dates] = penalty[:, 0].double()
        self.scores[batch, self._dates] = self._losses[-1].sum(dim=1).double()
        self.record({"held_out_score": float(self.scores[batch].sum())}, batch)
        self.report((batch + 1) / (_CANDIDATES + 1))

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        start, penalties = self._current[:, :1], self.proxy.penalties[self._dates]
        if self._selection is not None:
            chosen, dates = self._chosen(self._selection.sparse), torch.arange(len(start), device=self.device)
            start, penalties = torch.stack(self._path)[chosen, dates], self.candidates[:, self._dates][chosen, dates]
        data = Data(self._data.design.double(), self._data.labels.double(), self._data.weights[:, :1].double())
        coefficients, converged = solve(data, penalties[:, None], start.double(), _FINE)
        kept = torch.ones_like(coefficients)
        if self._refit:
            kept[..., 1:] = coefficients[..., 1:] != 0
            data = data._replace(design=data.design * kept.mT)
            coefficients, converged = solve(data, 0 * penalties[:, None], coefficients, _FINE)
        covariances = covariance(data, coefficients) * kept * kept.mT
        self.converged *= converged
        found = {"coefficients": coefficients[:, 0], "covariances": covariances, "penalties": penalties}
        # Lightning hands back the first process's tensors, so it gathers the others' dates.
        is_spare = self.global_rank >= len(self._given[0])
        for name, own in found.items():
            whole = torch.zeros_like(getattr(self.proxy, name))
            whole[self._dates] = own * (not is_spare)
            getattr(self.proxy, name).copy_(self.trainer.strategy.reduce(whole, reduce_op="sum"))
        self.converged.copy_(self.trainer.strategy.reduce(self.converged, reduce_op="min"))
        del self._data, self._losses

    def _chosen(self, sparse: bool) -> Tensor:
        """Each date's candidate [dates]: the first that is as good as the best, or within a standard error of it."""
        losses = torch.stack(self._losses).double()
        best = losses.sum(dim=2).argmin(dim=0)
        least = losses[best, torch.arange(len(best), device=best.device)]
        allowed = least.std(dim=1) * least.shape[1] ** 0.5 * sparse
        return ((losses - least).sum(dim=2) <= allowed).double().argmax(dim=0)
