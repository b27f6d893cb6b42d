import math

import pytest
import torch

import torchrisk as tr
from tests.support import two_assets
from torchrisk.models import RealWorld, RiskNeutral, Strand
from torchrisk.noise import Stream

CPU, COUNT = torch.device("cpu"), 400_000
NOT_PSD = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]


def assert_brownian(returns, model, growth, nodes, linked=lambda a, b: True):
    """Rows of log `returns` at `nodes` of (asset, time) have GBM's means and covariances."""
    vol, rho = model.vol, model.correlation
    means = torch.tensor([(growth[a] - vol[a] ** 2 / 2) * t for a, t in nodes])
    covariance = torch.tensor(
        [
            [rho[a, b] * vol[a] * vol[b] * min(s, t) * linked(i, j) for j, (b, t) in enumerate(nodes)]
            for i, (a, s) in enumerate(nodes)
        ]
    )
    deviation = covariance.diagonal().sqrt()
    assert ((returns.mean(dim=1) - means) / deviation).abs().max() < 4 / COUNT**0.5
    assert ((returns.cov() - covariance) / deviation / deviation[:, None]).abs().max() < 6 / COUNT**0.5


def test_real_world_paths_have_the_exact_law():
    model = two_assets(drift=[0.3, -0.1])
    history = RealWorld(model, 1.0, [0.1, 0.7], [0, 1], [], CPU).sample(COUNT, Stream(1).noise())
    nodes = [(asset, time) for time in (0.1, 0.7, 1.0) for asset in (0, 1)]
    assert_brownian(history.returns[1:].flatten(0, 1), model, model.drift, nodes)
    torch.testing.assert_close(history.final, model.spot[:, None] * history.returns[-1].exp())


@pytest.mark.parametrize("smooth_first", [False, True])
def test_risk_neutral_strands_have_the_exact_law_and_are_independent(smooth_first):
    model = two_assets(drift=0.5)
    strands = [Strand((1,), (0.6,)), Strand((0, 1), (0.3, 1.2)), Strand((0,), (0.25, 0.5, 0.9))]
    paths = RiskNeutral(model, 0.2, strands, torch.float32, CPU, smooth_first=smooth_first)
    prices = paths.sample(paths.medians(model.spot.view(2, 1, 1)), COUNT, Stream(2).noise())[:, 0].double()
    places = [(index, a, date) for index, strand in enumerate(strands) for a in strand.assets for date in strand.dates]
    returns = torch.stack([(prices[paths.row(*place)] / model.spot[place[1]]).log() for place in places])
    nodes = [(asset, date - 0.2) for _, asset, date in places]
    assert_brownian(returns, model, model.rate - model.dividend, nodes, lambda i, j: places[i][0] == places[j][0])


def test_extremes_follow_the_reflection_principle():
    model = tr.GBM(["A"], spot=1, vol=0.4, drift=0.08)
    history = RealWorld(model, 1.0, [0.3], [], [0], CPU).sample(COUNT, Stream(3).noise())
    chance = math.erfc(0.3 / 0.4 / 2**0.5)
    for touched in (history.lows.amin(dim=0) < -0.3, history.highs.amax(dim=0) > 0.3):
        assert touched.double().mean() == pytest.approx(chance, abs=4 * 0.5 / COUNT**0.5)


def test_29_days_in_daily_steps_are_30_grid_points():
    dates = [
        f(day) for day in range(30) for f in (lambda d: d / 365, lambda d: d * (1 / 365), lambda d: sum([1 / 365] * d))
    ]
    assert len(RealWorld(two_assets(), 29 / 365, dates, [0], [], CPU).times) == 30


def test_a_matrix_that_is_not_psd_is_refused_or_repaired():
    with pytest.raises(tr.InputError, match=r"least eigenvalue is -0\.8.*repair_correlation=true"):
        tr.GBM(["A", "B", "C"], spot=1, vol=0.2, correlation=NOT_PSD)
    model = tr.GBM(["A", "B", "C"], spot=1, vol=0.2, correlation=NOT_PSD, repair_correlation=True)
    assert model.correlation[0].tolist() == pytest.approx([1, 0.5, 0.5])
    assert "repaired" in model.warnings[0]


def test_a_correlation_of_one_moves_assets_together():
    model = tr.GBM(["A", "B", "C"], spot=1, vol=0.2, correlation=1)
    final = RealWorld(model, 1.0, [], [], [], CPU).sample(100, Stream(1).noise()).final
    torch.testing.assert_close(final[0], final[2], rtol=1e-13, atol=0)
    assert final[0].std() > 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vol": [0.2, -0.1]}, "vol of 'B' must be at least 0"),
        ({"spot": 0}, "spot of 'A' must be above zero"),
        ({"spot": [1, 2, 3]}, "3 values for 2 symbols"),
        ({"spot": {"A": 1}}, "spot of 'B' must be a finite number"),
        ({"dividend": {"C": 0.1}}, "no symbol 'C'"),
        ({"rate": "4%"}, "rate must be a finite number"),
        ({"correlation": 1.2}, "between -1 and 1"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "mirror image"),
        ({"correlation": [[2, 0], [0, 1]]}, "'A' with 'A'"),
        ({"correlation": [1, 0]}, "2 x 2 matrix"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(tr.InputError, match=message):
        two_assets(**changes)


def test_percentages_given_as_numbers_are_flagged():
    assert [warning[:12] for warning in two_assets(rate=4, vol=20).warnings] == ["A rate of 4 ", "A vol of 20 "]
