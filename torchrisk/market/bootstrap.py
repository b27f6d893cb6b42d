"""Zero curves from par yields and overnight swap rates, in torch, so that autograd gives risk by quote."""

import datetime
import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, number, one_of
from torchrisk.market.currencies import currency_code
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import ICMA, NO_CALENDAR, Doubles, date_after, money_market, periods
from torchrisk.times import as_date

PAR_YIELDS, SWAP_RATES = KINDS = "par_yields", "swap_rates"
_STEPS = 12


class Bootstrap:
    """For instruments of these `tenors` in years, which are worth par at their quotes.

    Par yields are of bonds that pay twice a year, and under half a year are simple rates, ACT/365. Swaps begin today
    and pay once a year, by the currency's calendar and day count. With no `asof`, periods are exact.
    """

    def __init__(self, tenors: Sequence[float], kind: str, currency: str, asof: datetime.date | None) -> None:
        legs = []
        for tenor in tenors:
            end = tenor if asof is None else date_after(asof, tenor)
            if kind == SWAP_RATES:
                leg = periods(0.0, end, 1, asof, day_count=money_market(currency), calendar=currency)
                # Over a weekend, an overnight rate runs on to Monday.
                leg = (
                    leg if leg.accruals.sum() else leg._replace(payments=np.array([tenor]), accruals=np.array([tenor]))
                )
            else:
                leg = periods(0.0, end, 2, asof, day_count=ICMA, calendar=NO_CALENDAR, stub="back", is_bond=True)
                leg = leg._replace(accruals=leg.payments) if tenor < 0.5 else leg
            legs.append(leg)
        self.maturities = [float(leg.payments[-1]) for leg in legs]
        if (np.diff(self.maturities) <= 0).any():
            raise InputError("two of the curve's tenors end on one day. Keep one")
        times = np.unique(np.concatenate([[max(leg.times[0], 0.0), *leg.payments] for leg in legs]))
        principals, accruals = np.zeros((2, len(legs), len(times)))
        for row, leg in enumerate(legs):
            np.add.at(accruals[row], np.searchsorted(times, leg.payments), leg.accruals)
            principals[row, np.searchsorted(times, [max(leg.times[0], 0.0), leg.payments[-1]])] = -1, 1
        knots = np.array([0.0, *self.maturities])
        weights = np.stack([np.interp(times, knots, row) for row in np.diag(knots)[1:]], axis=1)
        self._principals, self._accruals, self._weights = map(torch.from_numpy, (principals, accruals, weights))

    def __call__(self, quotes: Tensor, guess: Tensor | None = None) -> Tensor:
        """The zero rates at the `maturities`, by Newton's method. Both are [..., tenors]."""
        zeros, amounts = (
            quotes.detach() if guess is None else guess,
            self._principals + quotes[..., None] * self._accruals,
        )
        for _ in range(_STEPS):
            values = amounts * (-zeros @ self._weights.T).exp()[..., None, :]
            step = torch.linalg.solve_ex(values @ self._weights, values.sum(dim=-1))[0]
            zeros = zeros + step
            if step.abs().max() < 1e-13:
                return zeros
        raise InputError(
            "no curve gives these quotes. Look for one that is far from its neighbours, or in another unit"
        )


class QuotedCurve(ZeroCurve):
    """The zero curve that gives back `quotes` by tenor in years. Their `kind` is "par_yields" or "swap_rates".

    Its `rho_by_pillar` is by each quote.

    >>> round(QuotedCurve({1: 0.05, 2: 0.05}, "swap_rates").rates[2], 6)
    0.04879
    """

    def __init__(
        self,
        quotes: Mapping[float, float],
        kind: str = PAR_YIELDS,
        *,
        currency: str = "USD",
        asof: datetime.date | str | None = None,
        warnings: Iterable[str] = (),
    ) -> None:
        self.quotes, self.warnings = ZeroCurve(quotes).rates, tuple(warnings)
        self.asof = None if asof is None else as_date("asof", asof)
        for tenor, quote in self.quotes.items():
            number(f"the quote at {tenor:g} years, as a fraction,", quote, least=-0.2, most=1)
        terms = one_of("kind", kind, KINDS), currency_code("currency", currency), self.asof
        self._bootstrap = Bootstrap(list(self.quotes), *terms)
        self._given = torch.tensor(list(self.quotes.values()), dtype=torch.float64, device="cpu")
        self._zeros = self._bootstrap(self._given)
        super().__init__(dict(zip(self._bootstrap.maturities, self._zeros.tolist(), strict=True)))

    @functools.cached_property
    def pillars(self) -> dict[str, ZeroCurve]:
        """From the solution, one step of Newton's method has the derivative of the whole."""
        slopes: Doubles = torch.autograd.functional.jacobian(
            lambda own: self._bootstrap(own, self._zeros), self._given
        ).numpy()
        return {
            f"rho_{tenor:.6g}y": ZeroCurve(dict(zip(self.rates, column.tolist(), strict=True)))
            for tenor, column in zip(self.quotes, slopes.T, strict=True)
        }
