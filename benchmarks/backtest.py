"""A one-day backtest of an equal-weight share book from 2000 on: python benchmarks/backtest.py PRICES [MODEL ...]."""

import sys
import time

import numpy as np
import vartests
from common import machine, print_table
from scipy import stats

import torchrisk as tr
from torchrisk.instruments import Share

LAWS = {"gbm": None, "student": tr.StudentT(), "historical": tr.Historical()}


def row(prices_file: str, name: str) -> list[str]:
    prices = tr.read_prices(prices_file)
    spots = prices.closes(prices.symbols)[-1]
    book = tr.Portfolio(
        tr.Position(Share(symbol), 5e4 / spot) for symbol, spot in zip(prices.symbols, spots, strict=True)
    )
    started = time.process_time()
    result = tr.backtest(prices, book, "1d", start="2000-01-01", law=LAWS[name], engine=tr.LocalEngine(1))
    seconds = time.process_time() - started
    test, shortfall, hits = result.var_test(0.99), result.es_test(0.975), result.exceptions(0.99).astype(int)
    pairs = np.bincount(2 * hits[:-1] + hits[1:]).reshape(2, 2)
    peers = vartests.kupiec_test(hits)["statistic"], stats.chi2_contingency(pairs, correction=False, lambda_=0)[0]
    np.testing.assert_allclose([test.kupiec.statistic, test.independence.statistic], peers, rtol=1e-8)
    tr.plot_backtest(result).savefig(f"backtest_{name}.png")
    ratios = (
        f"{item.statistic:.1f} (p {item.p_value:.2g})"
        for item in (test.kupiec, test.independence, test.conditional_coverage)
    )
    zones = " / ".join(f"{share:.0%}" for share in test.zones.values())
    counts = f"{test.exceptions} of {len(hits):,}"
    return [
        f"`{name}`",
        counts,
        *ratios,
        zones,
        f"{shortfall.ratio:.2f} ± {shortfall.standard_error:.2f}",
        f"{seconds:.0f}",
    ]


if __name__ == "__main__":
    print(machine())
    header = [
        "model",
        "exceptions",
        "Kupiec",
        "independence",
        "both",
        "green / yellow / red",
        "loss over ES",
        "seconds",
    ]
    print_table(header, (row(sys.argv[1], name) for name in sys.argv[2:] or LAWS))
