"""Real-world paths from today to the horizon."""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.market.dividends import amounts_on
from torchrisk.models.base import Model
from torchrisk.models.correlation import root_among
from torchrisk.models.moving_vols import MOST_DEVIATIONS, VolMoves
from torchrisk.models.process import Interval, Process
from torchrisk.models.stepping import parameters, refined, walk, with_terms
from torchrisk.noise import Noise
from torchrisk.tensors import Rows, exp
from torchrisk.times import INSTANT


@dataclass(frozen=True)
class History:
    """What happened up to the horizon, in float64."""

    final: Tensor
    """Prices at the horizon [assets, scenarios]."""
    returns: Tensor
    """Log returns since today [times, traced, scenarios]."""
    lows: Tensor
    """The least log return within each step [times - 1, watched, scenarios]."""
    highs: Tensor
    """The greatest, likewise."""
    variances: Tensor
    """The other factors at the horizon: variances, then the scales of implied vols [factors, scenarios]."""
    factors: Tensor | None = None
    """Each traced asset's variance a year after each step [times - 1, traced, scenarios], if any moves."""


class _Family(NamedTuple):
    """The traced assets of one class of process."""

    process: Process
    intervals: Interval
    dividends: Tensor | None
    places: Rows
    """Among the traced assets."""
    assets: Rows
    factors: Rows


class RealWorld:
    """Draws every asset's Brownian motion at the horizon first, then fills in the steps of those whose path matters.

    `traced` assets get prices at `dates`. `watched` assets are traced too, and get each step's extremes, which are
    exact for GBM. So is any asset with a cash dividend or other dynamics. Under a law of the scenarios, each path is
    bent to end at the law's return. Times count from `start`, and prices move by the model's clock if it has one.
    """

    def __init__(
        self,
        model: Model,
        horizon: float,
        dates: Iterable[float],
        traced: Sequence[int],
        watched: Sequence[int],
        device: torch.device,
        start: float = 0.0,
    ) -> None:
        model = model.in_the_real_world()
        paying = (asset for asset, schedule in enumerate(model.schedules) if schedule)
        paid = {
            asset: [(time - start, amount) for time, amount in own]
            for asset in paying
            if (own := model.cash_dividends(asset, start, start + horizon))
        }
        assets = range(len(model.symbols))
        self.traced = list(dict.fromkeys([*watched, *paid, *traced, *(at for at in assets if model.dynamics[at])]))
        dates = _grid(horizon, [*dates, *(time for own in paid.values() for time, _ in own)])
        self.times = refined(dates, model.step_rate(self.traced, watched))
        clock = self.times if model.clock is None else [model.clock(start + time) for time in self.times]
        lengths, self.duration = torch.tensor(clock, dtype=torch.float64).diff()[:, None, None], clock[-1] - clock[0]
        self._today, self.watched = model.today[:, None].to(device), len(watched)
        self._deviation = (model.vol * math.sqrt(self.duration))[:, None].to(device)
        self._mean = ((model.drift - model.vol**2 / 2) * self.duration)[:, None].to(device)
        self._traced = torch.tensor(self.traced, dtype=torch.long, device=device)
        self._roots = [root_among(model.correlation, rows, device) for rows in (assets, self.traced, watched)]
        self._shares = (lengths / self.duration).to(device)
        self._law = None if model.law is None else model.law.sampler(model, self.duration, device)
        self._vol_moves = (
            VolMoves(model, self.duration, device) if model.vol_columns and not model.law_moves_vols else None
        )

        self._families, order = [], list[int]()
        for kind in dict.fromkeys(type(model.process(asset)) for asset in self.traced):
            places = [place for place, asset in enumerate(self.traced) if type(model.process(asset)) is kind]
            members = [self.traced[place] for place in places]
            processes, order = list(map(model.process, members)), order + places
            terms = {name: values[:, None].to(device) for name, values in parameters(processes).items()}
            steps = lengths, lengths * model.drift[members, None], lengths.sqrt() * model.vol[members, None]
            most_jumps = max(process.most_jumps(float(lengths.max())) for process in processes)
            intervals = Interval(steps[0].to(device), steps[1].to(device), steps[2].to(device), most_jumps)
            amounts = lengths.new_tensor([amounts_on(self.times[1:], paid.get(asset, ())) for asset in members])
            dividends = amounts.T[..., None].to(device) if amounts.any() else None
            rows = (Rows(x, device) for x in (places, members, [model.variance_columns.get(at, at) for at in members]))
            self._families.append(_Family(with_terms(processes[0], terms), intervals, dividends, *rows))
        self._order = Rows(sorted(range(len(order)), key=order.__getitem__), device)
        self._variances = Rows([self.traced.index(asset) for asset in model.variance_columns], device)
        self._scales = len(assets) + len(model.variance_columns)
        self._normals = sum(model.process(asset).normals for asset in self.traced)

    @property
    def width(self) -> int:
        """Numbers held for each scenario."""
        return 3 * len(self._today) - 2 * len(self._mean) + len(self.times) * (self._normals + 2 * self.watched)

    def time_index(self, time: float) -> int:
        """The place in `times` of one of the dates."""
        return bisect.bisect_left(self.times, time - INSTANT)

    def sample(self, count: int, noise: Noise, factors: Tensor | None = None, returns: Tensor | None = None) -> History:
        """Paths from today's factors, or from `factors` [factors, scenarios].

        Log `returns`, dividends apart, take the place of the law's, and have its rows.
        """
        factors, assets = self._today if factors is None else factors[: len(self._today)], len(self._mean)
        if returns is None and self._law is not None:
            returns = self._law(count, noise)
        others = factors[self._scales :].expand(-1, count)
        if returns is not None and len(returns) > assets:
            returns, others = returns[:assets], others * exp(returns[assets:])
        ends = None if returns is None else returns.index_select(0, self._traced)
        if returns is None:
            shocks = _correlated(self._roots[0], noise.normals(assets, count).double())
            totals = shocks.index_select(0, self._traced)
            returns = shocks.mul_(self._deviation).add_(self._mean)
        else:
            deviation, mean = (own.index_select(0, self._traced) for own in (self._deviation, self._mean))
            totals = ((returns.index_select(0, self._traced) - mean) / deviation.clamp(min=1e-12)).clamp_(
                -MOST_DEVIATIONS, MOST_DEVIATIONS
            )
        others = others if self._vol_moves is None else others * self._vol_moves(returns, noise)
        if not self.traced:
            empty = returns.new_zeros(len(self.times), 0, count)
            return History(exp(returns) * factors[:assets], empty, empty[1:], empty[1:], others)

        fields = self._walked(factors, totals, ends, noise)
        path = torch.cat([torch.zeros_like(fields["return"][:1]), fields["return"]])
        final = exp(returns.index_copy(0, self._traced, path[-1])) * factors[:assets]
        others = torch.cat([self._variances(fields["factor"][-1]), others]) if "factor" in fields else others
        return History(final, path, *self._extremes(path, fields, noise), others, fields.get("factor"))

    def _walked(self, factors: Tensor, totals: Tensor, ends: Tensor | None, noise: Noise) -> dict[str, Tensor]:
        """Fields [steps, traced, scenarios] of the paths whose first normals have these `totals`."""
        steps, count = len(self._shares), totals.shape[1]

        def normals(*shape: int) -> Tensor:
            return noise.normals(math.prod(shape), count).double().view(*shape, count)

        wanted = [
            "return",
            *["before", "variance"] * bool(self.watched),
            *["factor"] * (self._scales > len(self._mean)),
        ]
        shocks = totals[None]
        if steps > 1:
            shocks = self._spread(torch.cat([shocks, _correlated(self._roots[1], normals(steps - 1, len(totals)))]))
        pieces = []
        for process, intervals, dividends, places, assets, variances in self._families:
            own = [places(shocks.transpose(0, 1)).transpose(0, 1)]
            own += [self._spread(normals(*own[0].shape[:2])) for _ in range(process.normals - 1)]
            start = {"spot": assets(factors), "log_spot": 0.0, "factor": variances(factors).detach()}
            if ends is not None:
                gaps = places(ends) - walk(process, intervals, None, start, own, ())["return"][-1]
                intervals = intervals._replace(growth=intervals.growth + self._shares * gaps)
            fields = walk(process, intervals, dividends, start, own, wanted)
            pieces.append([fields[name].expand_as(own[0]) for name in wanted])
        if len(pieces) > 1:
            pieces = [
                [self._order(torch.cat(own, 1).transpose(0, 1)).transpose(0, 1) for own in zip(*pieces, strict=True)]
            ]
        return dict(zip(wanted, pieces[0], strict=True))

    def _spread(self, normals: Tensor) -> Tensor:
        """Each step's normals [steps, ...], by the reflection under which the first given is their standardised sum."""
        if len(normals) == 1:
            return normals
        mirror = self._shares.sqrt()
        mirror[0] += 1
        return mirror * ((mirror * normals).sum(dim=0) / mirror[0]) - normals

    def _extremes(self, path: Tensor, fields: dict[str, Tensor], noise: Noise) -> tuple[Tensor, Tensor]:
        """Each step's least and greatest log return, each from the exact law of a Brownian bridge.

        One normal drives both, and the assets' normals have their correlation. That ties them together
        only roughly, which is why several barriers call for several steps.
        """
        if not self.watched:
            return path[1:, :0], path[1:, :0]
        shocks = noise.normals((len(path) - 1) * self.watched, path.shape[2]).unflatten(0, (-1, self.watched))
        uniform = (_correlated(self._roots[2], shocks) * -math.sqrt(0.5)).erfc_().mul_(0.5).clamp_(1e-7, 1 - 1e-7)
        given = path[:-1], fields["before"], path[1:], fields["variance"]
        first, last, after, variance = (own[:, : self.watched].detach() for own in given)
        spread = variance.diff(dim=0, prepend=torch.zeros_like(variance[:1])).mul_(-0.5).to(uniform.dtype)
        middle = (first + last).mul_(0.5)
        gap = (last - middle).to(uniform.dtype).square_()
        down, up = (own.log().mul_(spread).add_(gap).sqrt_() for own in (uniform, 1 - uniform))
        return (middle - down).minimum(first.minimum(after)), (middle + up).maximum(first.maximum(after))


def _correlated(root: Tensor | None, normals: Tensor) -> Tensor:
    return normals if root is None else root.to(normals.dtype) @ normals


def _grid(horizon: float, dates: Iterable[float]) -> list[float]:
    """Today, the distinct `dates` strictly inside, and the horizon."""
    times = [0.0]
    for date in sorted(dates):
        if times[-1] + INSTANT < date < horizon - INSTANT:
            times.append(date)
    return [*times, horizon]
