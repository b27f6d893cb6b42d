"""Release 0.1's classes of risk-neutral paths."""

import math

import pytest
import torch

import torchrisk as tr
from tests.support import two_assets
from torchrisk.models import Futures, RiskNeutral, Strand
from torchrisk.noise import Stream

STRANDS, CPU = [Strand((0, 1), (0.3, 0.6))], torch.device("cpu")


def test_futures_grow_at_the_rate():
    model = two_assets().with_dynamics({"A": tr.Heston(kappa=2, theta=0.08, vol_of_vol=0.4)}, steps_per_year=10)
    paths = Futures(model, 0.1, STRANDS, torch.float64, CPU)
    prices = paths.sample(model.today[:, None, None], 2**16, Stream(1).noise())
    assert float(prices[paths.row(0, 0, 0.6)].mean()) == pytest.approx(100 * math.exp(0.03 * 0.5), rel=0.004)


@pytest.mark.parametrize("scale", [None, 1.5])
def test_risk_neutral_paths_lie_about_their_medians(scale):
    model = two_assets()
    paths = RiskNeutral(model, 0.1, STRANDS, torch.float64, CPU)
    scales, vol = scale and torch.full((paths.rows, 1, 1), scale), 0.2 * (scale or 1)
    medians, row = paths.medians(model.spot[:, None, None], scales), paths.row(0, 1, 0.6)
    assert float(medians[row]) == pytest.approx(90 * math.exp((0.01 - vol**2 / 2) * 0.5))
    logs = (paths.sample(medians, 2**16, Stream(1).noise(), scales) / medians)[row].log()
    assert (float(logs.mean()), float(logs.std())) == pytest.approx((0, vol * math.sqrt(0.5)), abs=0.004)
