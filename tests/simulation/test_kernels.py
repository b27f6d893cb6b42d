"""float32 paths run in fused kernels, and float64 ones in torch, on the same noise."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.support import problem_of, sample_contract, two_assets
from torchrisk.instruments import TYPES, Put
from torchrisk.measures import Moments
from torchrisk.models import kernels as paths
from torchrisk.noise import Stream
from torchrisk.simulation import kernels as payoffs

HESTONS = {
    "A": tr.Heston(kappa=0.5, theta=0.04, vol_of_vol=1, rho=-0.9),
    "B": tr.Heston(kappa=3, theta=0.05, vol_of_vol=0.3),
}
BARRIERS = [name for name in TYPES if name.startswith(("down_", "up_"))]


def contracts(name, count=2):
    if name in ("himalayan", "exchange"):
        return [sample_contract(name, 0.1 + rank / 10) for rank in range(count)]
    barriers = [{"barrier": 100 + (4 + rank) * (1 if name[0] == "u" else -1)} for rank in range(count)]
    terms = barriers if name in BARRIERS else [{}] * count
    return [sample_contract(name, 0.1, strike=99 + rank, **own) for rank, own in enumerate(terms)]


@pytest.mark.parametrize("samples", [1, 50, 2500])
def test_growth_is_numpys_over_the_whole_range(samples):
    random, scales = np.random.default_rng(1), np.float32([1, 0.5, 0.25, 1, 0.5])
    shocks, medians = np.float32(random.normal(0, 15, (5, 5000))), np.float32(random.random((5, 5000 // samples)))
    expected = shocks * scales[:, None]
    for row, earlier in ((2, 0), (3, 1), (4, 2)):
        expected[row] += expected[earlier]
    paths.grow(shocks, scales, medians, np.array([2, 3, 4, -1, -1]), 2)
    np.testing.assert_allclose(shocks, np.exp2(expected.astype(float)) * medians.repeat(samples, 1), rtol=2.5e-7)


@pytest.mark.parametrize(
    ("module", "kernel", "book"),
    [
        (paths, "grow", contracts("asian_put")),
        (paths, "heston_step", contracts("exchange", 1) + contracts("put", 1)),
        (payoffs, "lone_vanilla", contracts("put", 1)),
        (payoffs, "vanillas", [*contracts("put"), *contracts("call"), sample_contract("call", symbol="B")]),
        (payoffs, "barriers", [item for name in BARRIERS for item in contracts(name)]),
        (payoffs, "barriers", [*contracts("up_in_put"), sample_contract("up_in_put", 0.3)]),
        (payoffs, "himalayans", [sample_contract("himalayan", expiry) for expiry in (0.3, 0.5)]),
    ],
)
@pytest.mark.parametrize("method", ["simulated_losses", "part_losses"])
def test_a_kernel_gives_torchs_samples(module, kernel, book, method, monkeypatch):
    model = two_assets().with_dynamics(HESTONS if kernel == "heston_step" else None)
    rounded, exact = (
        problem_of(model, *book, pricing="simulate", dtype=dtype, valuation_samples=64)
        for dtype in ("float32", "float64")
    )
    scenarios, calls, original = rounded.scenarios(9, Stream(1).noise()), [], getattr(module, kernel)
    monkeypatch.setattr(module, kernel, lambda *arguments: calls.append(original(*arguments)))
    expected = getattr(exact, method)(scenarios, 2100, Stream(2, dtype=torch.float64).noise())
    assert not calls
    gaps = (getattr(rounded, method)(scenarios, 2100, Stream(2).noise()) - expected).abs() / expected.std()
    assert calls
    # Now and then rounding takes a Heston path down the scheme's other branch.
    assert gaps.quantile(0.995 if kernel == "heston_step" else 1.0) < 3e-4


@pytest.mark.parametrize("name", ["put", "call", "down_out_put", "himalayan"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_nan_stays_a_nan(name, count):
    problem = problem_of(two_assets(), *contracts(name, count), pricing="simulate", valuation_samples=64)
    scenarios = problem.scenarios(2, Stream(1).noise()).clone()
    scenarios[0, 0] = torch.nan
    means = Moments.of(problem.simulated_losses(scenarios, 64, Stream(2).noise())).mean
    assert means.isnan().tolist() == [True, False]


@pytest.mark.parametrize("name", ["put", "up_in_call"])
def test_opposite_positions_cancel_exactly(name):
    (contract,) = contracts(name, 1)
    problem = problem_of(two_assets(), (contract, 3), (contract, -3), pricing="simulate")
    assert not problem.simulated_losses(problem.scenarios(5, Stream(1).noise()), 64, Stream(2).noise()).any()


def test_a_subclass_keeps_its_own_payoff():
    class Doubled(Put):
        def payoff(self, path):
            return 2 * super().payoff(path)

    plain, doubled = (
        problem_of(two_assets(), kind("A", strike=100, expiry=1), pricing="simulate") for kind in (Put, Doubled)
    )
    scenarios = plain.scenarios(4, Stream(1).noise())
    once, twice = (own.simulated_losses(scenarios, 64, Stream(2).noise()) for own in (plain, doubled))
    torch.testing.assert_close(twice, 2 * once)


@pytest.mark.parametrize("samples", [1, 7, 5000])
def test_moments_are_numpys_far_from_zero(samples):
    rows = np.float32(np.random.default_rng(0).normal(1e4, 0.1, (3, samples)))
    moments = Moments.of(torch.from_numpy(rows))
    np.testing.assert_allclose(moments.mean, rows.mean(axis=1, dtype=float), rtol=1e-14)
    np.testing.assert_allclose(moments.squares, samples * rows.var(axis=1, dtype=float), rtol=1e-9)
