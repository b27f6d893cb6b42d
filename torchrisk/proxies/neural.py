"""A neural proxy: a small network for each part."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchrisk.errors import flag, number, whole_number
from torchrisk.proxies.features import Features
from torchrisk.proxies.parts import Part


class Layer(nn.Module):
    """A linear map for each part, from [parts, inputs, scenarios] to [parts, outputs, scenarios]."""

    def __init__(self, parts: int, inputs: int, outputs: int, gain: float, generator: torch.Generator) -> None:
        super().__init__()
        weights = torch.randn(parts, outputs, inputs + 1, generator=generator, dtype=torch.float32) * gain
        self.weight = nn.Parameter(weights[..., :-1] / math.sqrt(inputs))
        self.bias = nn.Parameter(weights[..., -1:] / 2)

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, self.weight, inputs)


class PartNetworks(nn.Module):
    """The networks of several parts with equally many factors, as one batch. They work on standardised values."""

    parts: Tensor
    centres: Tensor
    scales: Tensor

    def __init__(
        self, parts: Sequence[int], features: Features, widths: Sequence[int], generator: torch.Generator
    ) -> None:
        super().__init__()
        count, inputs = features.columns.shape
        self.features = features
        self.hidden = nn.ModuleList(Layer(count, *sizes, 1.0, generator) for sizes in pairwise([inputs, *widths]))
        self.output = Layer(count, widths[-1], 1, 0.1, generator)
        self.direct = Layer(count, inputs, 1, 0.0, generator)
        self.register_buffer("parts", torch.tensor(parts))
        self.register_buffer("centres", torch.zeros(count, 1, dtype=torch.float64))
        self.register_buffer("scales", torch.ones(count, 1, dtype=torch.float64))

    def standardised(self, features: Tensor) -> Tensor:
        """[parts, scenarios] from float32 `features` [parts, features, scenarios]."""
        hidden = features
        for layer in self.hidden:
            hidden = nn.functional.silu(layer(hidden))
        return (self.output(hidden) + self.direct(features))[:, 0]

    def forward(self, scenarios: Tensor) -> Tensor:
        """Each part's loss [parts, scenarios], in float64."""
        return self.standardised(self.features(scenarios).float()).double() * self.scales + self.centres


class NeuralProxy(nn.Module):
    """The sum of a book's parts, each a network of its own factors."""

    def __init__(self, networks: Sequence[PartNetworks]) -> None:
        super().__init__()
        self.all_networks = nn.ModuleList(networks)

    @property
    def networks(self) -> list[PartNetworks]:
        return [network for network in self.all_networks if isinstance(network, PartNetworks)]

    def by_part(self, scenarios: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The numbers of some parts, and their fits [parts, scenarios]."""
        return ((network.parts, network(scenarios)) for network in self.networks)

    def forward(self, scenarios: Tensor) -> Tensor:
        """The fitted loss [scenarios]."""

        def evaluate(network: PartNetworks) -> Tensor:
            length = max((2**12 if scenarios.is_cpu else 2**18) // len(network.parts), 256)
            blocks = [scenarios] if torch.compiler.is_compiling() else scenarios.split(length)
            return torch.cat([network(block).sum(dim=0) for block in blocks])

        first, *rest = map(evaluate, self.networks)
        return sum(rest, first)


class Network:
    """A recipe for a neural proxy: `depth` hidden layers of `width` units for each part.

    With `greeks` it learns from each sample's derivatives by the prices as well as from its value. Training
    stops after `epochs`, or once the loss on held-out samples has not fallen for `patience` epochs.
    """

    can_be_saved = True

    def __init__(
        self,
        width: int = 48,
        depth: int = 2,
        *,
        greeks: bool = True,
        epochs: int = 100,
        patience: int = 8,
        batch_size: int = 1024,
        learning_rate: float = 0.01,
    ) -> None:
        self.width = whole_number("proxy.width", width, most=4096)
        self.depth = whole_number("proxy.depth", depth, most=32)
        self.greeks = flag("proxy.greeks", greeks)
        self.epochs = whole_number("proxy.epochs", epochs)
        self.patience = whole_number("proxy.patience", patience)
        self.batch_size = whole_number("proxy.batch_size", batch_size)
        self.learning_rate = number("proxy.learning_rate", learning_rate, positive=True)

    def build(self, parts: Sequence[Part], pilot: Tensor, seed: int) -> NeuralProxy:
        """An untrained proxy, with inputs scaled to `pilot` [scenarios, factors]."""
        generator = torch.Generator().manual_seed(seed)
        groups: dict[tuple[int, int], list[int]] = {}
        for index, part in enumerate(parts):
            groups.setdefault((len(part.factors), len(part.spots)), []).append(index)
        networks = []
        for numbers in groups.values():
            features = Features.standardising([parts[index] for index in numbers], pilot.double())
            networks.append(PartNetworks(numbers, features, [self.width] * self.depth, generator))
        return NeuralProxy(networks).to(pilot.device)
