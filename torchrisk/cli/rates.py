"""What a config says of currencies and rates."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from torchrisk.cli.launch import Config
from torchrisk.cli.quoted import sources
from torchrisk.cli.targets import section
from torchrisk.errors import InputError
from torchrisk.instruments import Portfolio
from torchrisk.market.currencies import CODES, currency_code
from torchrisk.models import HullWhite, Model, ZeroCurve
from torchrisk.tables import (
    fit_hull_white,
    joint_history,
    read_curve,
    read_fx,
    read_overnight,
    read_swaption_vols,
    read_yields,
)
from torchrisk.tables.prices import Prices

Rate = float | ZeroCurve


class Rates:
    """The files of a config, each read once."""

    def __init__(self, config: Config) -> None:
        self._config, self._spelling = config, {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
        self.currency = None if config["currency"] is None else currency_code("currency", config["currency"])
        self._fx = None if config["fx"] is None else read_fx(sources(config["fx"]), **self._spelling)
        files = _by_currency("yields", config["yields"])
        self._yields = [
            read_yields(sources(own), currency=key or "USD", **self._spelling) for key, own in files.items()
        ]
        if self.currency is None and any(_by_currency("rate", config["rate"])):
            if len(config["rate"]) > 1:
                raise InputError("rate is by currency, so results need one of their own. Set currency=USD, or another")
            self.currency = currency_code("a key of rate", next(iter(config["rate"])))
        self._curves: dict[Any, dict[str, Rate]] = {}

    @property
    def has_history(self) -> bool:
        return self._fx is not None or bool(self._yields)

    def history(self, prices: Prices | None) -> Prices:
        """The `prices` with any rates of exchange and curves."""
        return joint_history(prices, fx=self._fx, yields=self._yields) if self.has_history or not prices else prices

    def by_currency(self, asof: Any) -> dict[str, Rate]:
        """The rates that are given, or else that the yields give. The book's own has its currency's key, or ""."""
        if (asof := self._config["asof"] or asof) not in self._curves:
            home, found = self.currency or "", dict[str, Rate]()
            for key, value in _by_currency("rate", self._config["rate"]).items():
                if isinstance(value, str) and not re.fullmatch(r"[-+.,\d]+ ?%?", value):
                    value = read_curve(sources(value), asof=asof, currency=key or self.currency, **self._spelling)
                found[key or home] = ZeroCurve(value) if isinstance(value, dict) else value
            for own in self._yields:
                if (key := own.currency if self.currency else home) not in found:
                    found[key] = own.curve(asof)
            if home not in found and found:
                raise InputError(
                    f"{home} has no rate. Give one for each currency, as in 'rate={{{home}:0.04,EUR:0.02}}'"
                )
            self._curves[asof] = found
        return self._curves[asof]

    def home(self, asof: Any) -> Rate:
        return self.by_currency(asof).get(self.currency or "", 0.0)

    def settings(self, model: Config, asof: Any) -> Config:
        """The arguments of `with_rates`."""
        given = section("model.rates", model["rates"], ("mean_reversion", "vol", "correlation"))
        files = _by_currency("overnight", self._config["overnight"])
        overnight = {
            key or self.currency or "": read_overnight(sources(own), **self._spelling) for key, own in files.items()
        }
        overnight = {own.currency: own.overnight() for own in self._yields if "" not in overnight} | overnight
        hull_white = dict(self._hull_whites(given, lambda key: self.by_currency(asof).get(key, self.home(asof))))
        return {"hull_white": hull_white, "overnight": overnight, "correlation": given["correlation"]}

    def dressed(self, market: Model, model: Config, portfolio: Portfolio) -> Model:
        asof = market.asof or portfolio.asof
        market = market if self.currency is None else market.with_currencies(self.currency, self.by_currency(asof))
        return market.with_rates(**self.settings(model, asof))

    def _hull_whites(self, given: Config, rate: Callable[[str], Rate]) -> Iterator[tuple[str, HullWhite]]:
        reversions, vols = (_by_currency(f"model.rates.{key}", given[key]) for key in ("mean_reversion", "vol"))
        files = _by_currency("swaption_vols", self._config["swaption_vols"])
        files = {key or self.currency or "": own for key, own in files.items()}
        for key in dict.fromkeys([*reversions, *vols, *files]):
            reversion, vol = (own.get(key, own.get("")) for own in (reversions, vols))
            if key in files and vols.get(key) is None:
                spelling = {name: self._spelling[name] for name in ("decimal", "encoding")}
                quotes = read_swaption_vols(sources(files[key]), currency=key or None, **spelling)
                yield key, fit_hull_white(quotes, rate(key), mean_reversion=reversion)
            elif vol is not None and reversion is not None:
                yield key, HullWhite(mean_reversion=reversion, vol=vol)
            elif key or not (any(files) or any(vols) or any(reversions)):
                lacking = "vol" if vol is None else "mean_reversion"
                raise InputError(
                    f"model.rates.{lacking} is not set{f' for {key}' * bool(key)}. Give it, or swaption_vols=FILE"
                )


def _by_currency(name: str, value: Any) -> dict[str, Any]:
    """With the key "" for one value. A mapping from maturities is one curve."""
    is_keyed = isinstance(value, dict) and any(str(key).isalpha() or str(key).upper() in CODES for key in value)
    if is_keyed:
        return {currency_code(f"a key of {name}", key): own for key, own in value.items()}
    return {} if value is None else {"": value}
