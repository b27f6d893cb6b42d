"""The LightningModule that trains a neural proxy on values and their derivatives."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping
from torch import Tensor

from torchrisk.proxies.neural import Network, NeuralProxy, PartNetworks
from torchrisk.training.normal_equations import require_finite
from torchrisk.training.sources import Block
from torchrisk.training.trainer import Fit

_HELD_OUT = 0.1
_LEAST_BATCHES = 20


class _Data(NamedTuple):
    """One batch of networks' samples, standardised, with the samples on the last axis."""

    features: Tensor
    values: Tensor
    gradients: Tensor
    """By the first features [parts, prices, samples]: by none, without Greeks."""
    weights: Tensor
    """What makes each part's gradients count as much as its values [parts, 1, 1]."""


class NetworkFit(Fit):
    """Adam, on the squared errors of values and gradients. It ends on the weights with the least held-out loss.

    A batch is a number, which with the epoch picks its rows. Under DDP the processes share out each batch.
    """

    best_loss: Tensor
    best_weights: Tensor

    def __init__(self, proxy: NeuralProxy, recipe: Network, samples: Block, prices: Sequence[int], seed: int) -> None:
        """`prices` says by how many factors each part's gradients are known."""
        super().__init__()
        require_finite(*(tensor for tensor in samples if tensor is not None))
        self.proxy, self._recipe, self._seed = proxy, recipe, seed
        self._data = [_standardise(network, samples, prices[int(network.parts[0])]) for network in proxy.networks]
        self._count = len(samples.scenarios)
        self._training = self._count - max(int(_HELD_OUT * self._count), 1)
        self._batches = max(math.ceil(self._training / recipe.batch_size), _LEAST_BATCHES)
        self._order = torch.empty(0)
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("best_weights", self._weights())

    def identity(self) -> str:
        """A name for this training's checkpoint, which any change of the data or the settings changes."""
        digest = hashlib.sha256(repr((vars(self._recipe), self._seed)).encode())
        for data in self._data:
            for tensor in data:
                digest.update(tensor.cpu().numpy().tobytes())
        return digest.hexdigest()[:16]

    def configure_callbacks(self) -> list[Callback]:
        return [EarlyStopping("held_out_loss", patience=self._recipe.patience, check_on_train_epoch_end=False)]

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.proxy.parameters(), self._recipe.learning_rate, foreach=True)
        patience = self._recipe.patience // 4
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.4, patience=patience, threshold=1e-5)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "held_out_loss"}}

    def train_dataloader(self) -> range:
        return range(self._batches)

    def val_dataloader(self) -> range:
        return range(1)

    def on_fit_start(self) -> None:
        self._data = [_Data(*(tensor.to(self.device) for tensor in data)) for data in self._data]

    def on_train_epoch_start(self) -> None:
        generator = torch.Generator().manual_seed(self._seed + self.current_epoch)
        self._order = torch.randperm(self._training, generator=generator).to(self.device)

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        rows, ranks = self._order[batch :: self._batches], self.trainer.world_size
        # DDP averages the processes' gradients.
        return self._loss(rows[self.global_rank :: ranks], again=True) * (ranks / len(rows))

    def validation_step(self, batch: int, batch_index: int) -> None:
        rows = torch.arange(self._training, self._count, device=self.device)
        loss = torch.stack([self._loss(block, again=False).detach() for block in rows.split(4096)]).sum() / len(rows)
        self.log("held_out_loss", loss, batch_size=1, logger=False)
        if loss < self.best_loss:
            self.best_loss.copy_(loss)
            self.best_weights.copy_(self._weights())
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.record({"held_out_loss": float(loss), "learning_rate": rate}, self.current_epoch)
        self.report((self.current_epoch + 1) / self._recipe.epochs)

    @torch.no_grad()
    def finish(self) -> None:
        """Take the best weights, and the level that fits all samples: Adam leaves it off by its last steps."""
        parameters = list(self.proxy.parameters())
        for parameter, best in zip(parameters, self.best_weights.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(best.view_as(parameter))
        for network, data in zip(self.proxy.networks, self._data, strict=True):
            fitted = torch.cat(
                [network.standardised(block.to(self.device)) for block in data.features.split(4096, -1)], -1
            )
            network.centres += (data.values.to(self.device) - fitted).double().mean(
                dim=1, keepdim=True
            ) * network.scales

    def _weights(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.proxy.parameters()])

    def _loss(self, rows: Tensor, *, again: bool) -> Tensor:
        """The sum over `rows` and parts."""
        losses = []
        for network, data in zip(self.proxy.networks, self._data, strict=True):
            prices = data.gradients.shape[1]
            with torch.enable_grad():
                features = data.features.index_select(2, rows).requires_grad_(prices > 0)
                values = network.standardised(features)
                losses.append((values - data.values.index_select(1, rows)).square().sum())
                if prices:
                    (slopes,) = torch.autograd.grad(values.sum(), features, create_graph=again)
                    errors = slopes[:, :prices] - data.gradients.index_select(2, rows)
                    losses.append((errors.square() * data.weights).sum())
        return torch.stack(losses).sum()


def _standardise(network: PartNetworks, samples: Block, prices: int) -> _Data:
    """The network's samples on its own scales, which this also sets."""
    values = samples.losses.index_select(0, network.parts).double()
    network.centres.copy_(values.mean(dim=1, keepdim=True))
    network.scales.copy_(values.std(dim=1, keepdim=True))
    scales = torch.where(network.scales > 0, network.scales, 1)
    gradients = values[:, None][:, :0]
    if samples.gradients is not None:
        inverse = network.features.weights.diagonal(dim1=1, dim2=2)[:, :prices, None]
        gradients = torch.where(inverse > 0, samples.gradients[network.parts, :prices] / inverse / scales[:, None], 0)
    weights = 1 / gradients.square().mean(dim=(1, 2), keepdim=True).nan_to_num(1).clamp(min=1e-4)
    data = network.features(samples.scenarios), (values - network.centres) / scales, gradients, weights
    return _Data(*(tensor.float() for tensor in data))
