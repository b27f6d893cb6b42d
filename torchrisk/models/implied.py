"""What option prices say of a model's assets: forwards, vols, and dynamics that are fitted to them."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchrisk.errors import InputError, listing
from torchrisk.market.quotes import Surfaces
from torchrisk.market.surface import MONTH
from torchrisk.models.base import Model
from torchrisk.models.gbm import GBM
from torchrisk.models.process import Process

_YEAR = 1.0


def model_of(surfaces: Surfaces, **settings: Any) -> Model:
    """GBM from the surfaces alone, at each one's vol for a month at the money and its yield over a year.

    `settings` are further arguments of `GBM`.
    """
    given: dict[str, Any] = {"rate": surfaces.rate, "asof": surfaces.asof} | settings
    spots, vols = zip(*((own.spot, float(own.vols_at(0.0, MONTH))) for own in surfaces.values()), strict=True)
    plain = GBM(list(surfaces), spot=spots, vol=vols, rate=given["rate"]).with_surfaces(surfaces)
    # Over a few weeks a yield is mostly the noise of the spot.
    yields = [plain.mean_yield(at, _YEAR) * (own.times[-1] > 3 * MONTH) for at, own in enumerate(surfaces.values())]
    given.setdefault("dividend", yields)
    model = GBM(list(surfaces), spot=spots, vol=vols, **given)
    model.shown_yields = model.dividend * ("dividend" not in settings)
    return model.with_surfaces(surfaces)


def fit_dynamics(model: Model, kind: type[Process], symbols: Iterable[str] | None = None, **given: float) -> Model:
    """The model with `Heston`, `Merton` or `LocalVol` fitted to the surfaces of `symbols`, by default all.

    Parameters that are `given` are held. The misfit is in the model's warnings.
    """
    if not (isinstance(kind, type) and issubclass(kind, Process)):
        raise InputError(f"the dynamics to fit must be a class such as Heston, not {kind!r}")
    quoted = [name for name, own in zip(model.symbols, model.surfaces, strict=True) if own]
    symbols = quoted if symbols is None else [symbols] if isinstance(symbols, str) else list(symbols)
    if (lacking := [repr(name) for name in symbols if model.surfaces[model.index(name)] is None]) or not symbols:
        whose = f"of {listing(lacking)}" if lacking else "to be fitted to"
        raise InputError(f"{kind.__name__} needs option prices {whose}. Give quotes=FILE, or in Python with_surfaces")
    result, dynamics = copy.copy(model), dict(zip(model.symbols, model.dynamics, strict=True))
    result.vol = model.vol.clone()
    for asset in map(model.index, symbols):
        surface, name = model.surfaces[asset], model.symbols[asset]
        assert surface is not None
        fit = kind.fitted(surface, float(model.spot[asset]), **given)
        dynamics[name] = fit.process
        if fit.vol is not None:
            result.vol[asset] = fit.vol
        if fit.errors is not None:
            terms = ", ".join(f"{key} {value:.3g}" for key, value in {"vol": fit.vol, **vars(fit.process)}.items())
            result.warnings += (
                f"{kind.__name__} was fitted to {len(fit.errors):,} quotes of {name!r} ({terms}). It misses their "
                f"implied vols by {100 * math.sqrt(np.mean(fit.errors**2)):.2f} points in root mean square, and by "
                f"{100 * np.abs(fit.errors).max():.1f} at worst, which no interval covers.",
            )
    return result.with_dynamics(dynamics, steps_per_year=model.steps_per_year)
