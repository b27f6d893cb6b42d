"""float32 paths run in fused kernels, and float64 ones in torch, on the same noise."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.support import problem_of, sample_contract, two_assets
from torchrisk.models import kernels
from torchrisk.noise import Stream

WILD = tr.Heston(kappa=0.5, theta=0.04, vol_of_vol=1, rho=-0.9)


def test_growth_is_numpys_over_the_whole_range():
    shocks = np.random.default_rng(1).normal(0, 15, (5, 5000)).astype(np.float32)
    scales, expected = np.float32([1, 0.5, 0.25, 1, 0.5]), shocks * np.float32([1, 0.5, 0.25, 1, 0.5])[:, None]
    for row, earlier in ((2, 0), (3, 1), (4, 2)):
        expected[row] += expected[earlier]
    kernels.grow(shocks, scales, np.array([2, 3, 4, -1, -1]), 2)
    np.testing.assert_allclose(shocks, np.exp2(expected.astype(float)), rtol=2e-7)


@pytest.mark.parametrize(
    ("kernel", "dynamics", "names"),
    [
        ("grow", None, ["asian_put", "himalayan", "call"]),
        ("bridge_survival", None, ["down_out_call", "down_out_call", "up_in_put"]),
        ("heston_step", {"A": WILD, "B": tr.Heston(kappa=3, theta=0.05, vol_of_vol=0.3)}, ["exchange", "put"]),
    ],
)
def test_a_kernel_gives_torchs_samples(kernel, dynamics, names, monkeypatch):
    model, calls, original = two_assets().with_dynamics(dynamics), [], getattr(kernels, kernel)
    book = [
        sample_contract(name, 0.1, strike=99 + rank) if name[0] in "cdup" else sample_contract(name, 0.1)
        for rank, name in enumerate(names)
    ]
    problems = [
        problem_of(model, *book, pricing="simulate", dtype=dtype, valuation_samples=64)
        for dtype in ("float32", "float64")
    ]
    scenarios = problems[0].scenarios(50, Stream(1).noise())
    monkeypatch.setattr(kernels, kernel, lambda *arguments: calls.append(original(*arguments)))
    exact = problems[1].simulated_losses(scenarios, 100, Stream(2, dtype=torch.float64).noise())
    assert not calls
    gaps = (problems[0].simulated_losses(scenarios, 100, Stream(2).noise()) - exact).abs()
    # Now and then rounding takes a Heston path down the scheme's other branch.
    assert (len(calls) > 0, gaps.quantile(0.995) < 1e-3) == (True, True)
