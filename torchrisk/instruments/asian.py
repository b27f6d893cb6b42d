"""Options on an arithmetic average. They have no closed form."""

from dataclasses import dataclass

from torch import Tensor

from torchrisk.errors import whole_number
from torchrisk.instruments.base import Profile
from torchrisk.instruments.european import Option
from torchrisk.instruments.views import Path
from torchrisk.times import even_dates

MAX_FIXINGS = 10_000


@dataclass(frozen=True, kw_only=True)
class _Asian(Option):
    fixings: int
    continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("fixings", whole_number("fixings", self.fixings, most=MAX_FIXINGS))

    def dates(self) -> tuple[float, ...]:
        return even_dates(self.expiry, self.fixings)

    def state_names(self, time: float) -> tuple[str, ...]:
        return ("average",) if self.past_dates(time) else ()

    def carry(self, path: Path) -> Tensor:
        return path.prices.mean(dim=0, keepdim=True)

    def resume(self, state: Tensor, path: Path, dates: int) -> Tensor:
        return (state * dates + path.prices.sum(dim=0)) / (dates + len(path.prices))

    def payoff(self, path: Path) -> Tensor:
        total = path.prices.sum(dim=0)
        if path.state is not None:
            total = total.add_(path.state[0], alpha=self.fixings - len(path.prices))
        return self._moneyness(total.mul_(1 / self.fixings)).relu_()

    def profile(self, time: float) -> Profile:
        fixed = self.past_dates(time) / self.fixings
        return Profile(driver=(1 - fixed, fixed) if fixed else None, levels=(self.strike,))


class AsianCall(_Asian):
    """Pays (average - strike)+, over `fixings` evenly spaced dates after today, the last at expiry."""

    sign = 1


class AsianPut(_Asian):
    """Pays (strike - average)+, over the same dates."""

    sign = -1
