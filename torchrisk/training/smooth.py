"""The LightningModule that trains a monitor's network."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.proxies.smooth import SmoothFit
from torchrisk.training.trainer import Fit

_BATCH, _LEARNING_RATE, _MEAN_WEIGHT = 1024, 0.01, 0.3


class Examples(NamedTuple):
    """In float32, with the states on the first axis."""

    inputs: Tensor
    shares: Tensor
    """Of a state's continuations, the share that reach the threshold."""
    excesses: Tensor
    """Their mean loss beyond it, standardised."""


class SmoothTraining(Fit):
    """Adam for a fixed number of steps, with a rate that rises and then falls to nothing.

    Besides the log loss it fits the mean loss, which tells far more about each factor than a share of hits does.
    Under DDP the processes share out each batch.
    """

    def __init__(self, fit: SmoothFit, examples: Examples, steps: int, decay: float, seed: int) -> None:
        super().__init__()
        self.proxy, self._examples, self._steps, self._decay = fit, examples, steps, decay
        self._order = torch.randperm(len(examples.shares), generator=torch.Generator().manual_seed(seed))

    def train_dataloader(self) -> range:
        return range(self._steps)

    def configure_optimizers(self) -> Any:
        others = [weights for weights in self.parameters() if weights is not self.proxy.first]
        groups = [{"params": [self.proxy.first], "weight_decay": self._decay}, {"params": others, "weight_decay": 0}]
        optimizer = torch.optim.AdamW(groups, _LEARNING_RATE, betas=(0.9, 0.99), fused=True)

        def rate(step: int) -> float:
            return min(20 * (step + 1) / self._steps, 1 - step / self._steps)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self._shuffled = Examples(*(item[self._order.to(item.device)].to(self.device) for item in self._examples))

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        # A stride a little short of the batch makes every pass cut the examples differently.
        first = batch * (_BATCH - 3) % max(len(self._order) - _BATCH, 1)
        rows = slice(first + self.global_rank, first + _BATCH, self.trainer.world_size)
        inputs, shares, excesses = (item[rows] for item in self._shuffled)
        logits, means = self.proxy.outputs(inputs)
        misfit = ((means - excesses).square() / (inputs[:, -1] ** 2 + 0.05)).log1p()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, shares) + _MEAN_WEIGHT * misfit.mean()
        if batch % 100 == 0:
            self.record({"loss": float(loss.detach())}, batch)
            self.report(batch / self._steps)
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
