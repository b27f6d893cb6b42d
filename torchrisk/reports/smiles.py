"""Fitted surfaces for a terminal, as tables and as a plot."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchrisk.errors import printable
from torchrisk.market.quotes import Quote, Surfaces
from torchrisk.market.surface import MONTH
from torchrisk.names import MORNING_ROOTS
from torchrisk.reports.book_tables import csv_table
from torchrisk.reports.plots import ACCENTS, INK
from torchrisk.reports.terminal import console, plain_table
from torchrisk.times import date_at

_PANELS, _ACROSS, _WEEK = 12, 4, 7


def print_surfaces(surfaces: Surfaces) -> None:
    table = plain_table("Symbol", "Spot", "Expiries", "Vol, 1 month", "Vol, 1 year", "Quotes", "Inside spread")
    everything = [*surfaces.repriced, *((quote, math.nan) for quote, _ in surfaces.set_aside)]
    for symbol, surface in surfaces.items():
        inside = [
            quote.bid <= price <= quote.ask
            for quote, price in everything
            if quote.underlying == symbol and quote.bid > 0 and (quote.expiry - surfaces.asof).days >= _WEEK
            if (quote.type == "call") == (quote.strike > surface.spot)
        ]
        vols = (f"{surface.vols_at(0.0, time):.1%}" for time in (MONTH, 1.0))
        counts = f"{len(inside):,}", f"{np.mean(inside):.1%}" if inside else ""
        table.add_row(printable(symbol), f"{surface.spot:,.2f}", str(len(surface.smiles)), *vols, *counts)
    out = console()
    out.print(f"Surfaces as of {surfaces.asof}, with no butterfly or calendar arbitrage.\n")
    out.print(table, soft_wrap=False)
    out.print("\nVols are at the money. The quotes are those out of the money, with a bid and a week or more to run.")


def fit_csv(surfaces: Surfaces) -> bytes:
    rows = ([*_cells(quote), price] for quote, price in surfaces.repriced)
    return csv_table("symbol,type,expiry,strike,bid,ask,model", rows)


def set_aside_csv(surfaces: Surfaces) -> bytes:
    rows = ([*_cells(quote), reason, quote.origin] for quote, reason in surfaces.set_aside)
    return csv_table("symbol,type,expiry,strike,bid,ask,reason,origin", rows)


def _cells(quote: Quote) -> Sequence[object]:
    prices = ("" if math.isnan(own) else own for own in (quote.bid, quote.ask))
    return quote.symbol, quote.type, str(quote.expiry), quote.strike, *prices


def plot_smiles(surfaces: Surfaces) -> Figure:
    """Up to twelve expiries, spread over all: the surface's implied vols, and those of the quotes' mids."""
    smiles = [(symbol, surface, smile) for symbol, surface in surfaces.items() for smile in surface.smiles]
    chosen = [smiles[at] for at in np.unique(np.linspace(0, len(smiles) - 1, _PANELS).round().astype(int))]
    across, down = min(len(chosen), _ACROSS), math.ceil(len(chosen) / _ACROSS)
    figure = Figure(figsize=(max(3 * across, 6), 2.3 * down + 0.8), dpi=100)
    height = figure.get_figheight()
    figure.subplots_adjust(0.75 / figure.get_figwidth(), 0.8 / height, 0.98, 1 - 0.35 / height, 0.3, 0.42)
    for number, (symbol, surface, smile) in enumerate(chosen, start=1):
        axes, pad = figure.add_subplot(down, across, number), 0.1 * max(np.ptp(smile.strikes), 0.01)
        logs = np.linspace(smile.strikes[0] - pad, smile.strikes[-1] + pad, 120)
        axes.plot(
            smile.forward * np.exp(logs), surface.vols_at(logs, smile.time), color=INK, linewidth=1.2, label="Surface"
        )
        axes.plot(smile.forward * np.exp(smile.strikes), smile.vols, ".", color=ACCENTS[0], label="Quotes' mids")
        is_early = symbol in MORNING_ROOTS and abs(smile.time * 365 - round(smile.time * 365)) > 0.1
        title = f"{symbol} {date_at(surfaces.asof, round(smile.time * 365) / 365)}{', at the open' * is_early}"
        axes.set_title(printable(title), fontsize=10, parse_math=False, y=1)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.locator_params(nbins=4)
        axes.spines[["top", "right"]].set_visible(False)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="lower center", ncols=2, frameon=False, title="Implied vol by strike")
    return figure
