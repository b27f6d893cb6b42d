"""The LightningModule that trains a monitor's law of the loss."""

from typing import Any

import torch
from torch import Tensor

from torchrisk.proxies.distribution import LossFit
from torchrisk.training.trainer import Fit

_BATCH, _LEARNING_RATE, _DECAY, _BEND = 384, 0.008, 0.1, 0.03


class DistributionTraining(Fit):
    """Adam on `inputs`, `labels` and `weights`, whose first axis is the states. Under DDP each batch is shared out."""

    def __init__(self, fit: LossFit, examples: tuple[Tensor, Tensor, Tensor], steps: int, seed: int) -> None:
        super().__init__()
        self.proxy, self._examples, self._steps = fit, examples, steps
        self._order = torch.randperm(len(examples[0]), generator=torch.Generator().manual_seed(seed))

    def train_dataloader(self) -> range:
        return range(self._steps)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), _LEARNING_RATE, (0.9, 0.99), weight_decay=_DECAY, fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(20 * (step + 1) / self._steps, 1 - step / self._steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self._shuffled = [own[self._order.to(own.device)].to(self.device) for own in self._examples]

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        first = batch * (_BATCH - 3) % max(len(self._order) - _BATCH, 1)
        inputs, labels, weights = (
            own[first + self.global_rank : first + _BATCH : self.trainer.world_size] for own in self._shuffled
        )
        loss = ((((self.proxy.outputs(inputs) - labels) ** 2 + _BEND**2).sqrt()) * weights).mean()
        if batch % 100 == 0:
            self.record({"loss": float(loss.detach())}, batch)
            self.report(batch / self._steps)
        return loss
