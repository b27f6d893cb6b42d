"""The protocols through which estimators see a book."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchrisk.noise import Noise
from torchrisk.proxies.parts import Part


@runtime_checkable
class Problem(Protocol):
    """A loss that is the mean of noisy samples, given a random scenario.

    Both methods are called from several threads, on blocks. They must take all their randomness from
    `noise`, and leave `scenarios` unchanged. These attributes are optional:

    - `device` and `dtype`: where and how `noise` draws (default: CPU, float32).
    - `value` and `value_error`: today's value and its standard error.
    - `width` and `scenario_width`: numbers held for one inner sample and one scenario, which size the blocks.
    - `scenario_cost`: the cost of a scenario in inner samples (default: 1), which a pilot's split counts.
    - `inner_variances(scenarios)`: the variance of an inner sample [scenarios], for `variances="known"`.
    - `sample_share`: what one inner sample counts against a budget (default: 1), if it prices only part of a book.
    - `loss_error`: the standard error of a shift of all losses that is not one of today's value.
    - `grid_error`: a pair of margins for what a numerical method may have put off, in today's value and in a loss.
    - `has_heavy_tails`: whether an inner sample may lack a third moment, for `Multilevel`'s rule.
    - `warnings`: sentences to pass on to the result.
    """

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        """Real-world states at the horizon [scenarios, factors]."""
        ...

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Independent, unbiased samples of each scenario's loss [scenarios, samples]."""
        ...


@runtime_checkable
class SplitProblem(Problem, Protocol):
    """A problem whose loss is a known term plus simulated parts. With no parts, the loss is exact."""

    @property
    def parts(self) -> Sequence[Part]: ...

    def known_loss(self, scenarios: Tensor) -> Tensor:
        """The term that needs no simulation [scenarios], in float64."""
        ...

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Samples of the sum of the parts [scenarios, samples], which the caller may overwrite."""
        ...

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Samples of each part [parts, scenarios, samples]."""
        ...
