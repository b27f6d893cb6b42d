"""float32 paths run in generated kernels, and float64 ones in torch, on the same noise."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchrisk as tr
from examples.cliquet import Cliquet
from tests.support import BARRIERS, problem_of, sample_contract, two_assets
from torchrisk.instruments import AmericanPut, Autocallable, BermudanMaxCall, Put
from torchrisk.kernels import scan
from torchrisk.kernels.scan import Scan, traced
from torchrisk.measures import Moments
from torchrisk.noise import Stream
from torchrisk.noise.mixing import Mixing
from torchrisk.noise.stages import Buffer, run
from torchrisk.noise.streams import CPU

HESTONS = {
    "A": tr.Heston(kappa=0.5, theta=0.04, vol_of_vol=1, rho=-0.9),
    "B": tr.Heston(kappa=3, theta=0.05, vol_of_vol=0.3),
}
JUMPS = {"A": tr.Merton(intensity=3, mean=-0.05, deviation=0.1)}
ONE = torch.ones(1, dtype=torch.long)


def contracts(name, count=2, **more):
    if name in ("himalayan", "exchange"):
        return [sample_contract(name, 0.1 + rank / 10) for rank in range(count)]
    barriers = [{"barrier": 100 + (4 + rank) * (1 if name[0] == "u" else -1)} for rank in range(count)]
    terms = barriers if name in BARRIERS else [{}] * count
    return [sample_contract(name, 0.1, strike=99 + rank, **own, **more) for rank, own in enumerate(terms)]


def every_function(x, y):
    inside = (x > -1) & ~(y >= 2) | (x == y)
    results = [x / y - 2 * x, x.exp(), y.log(), y.log2(), x.erfc(), torch.special.erfcx(y), x.sigmoid(), y.sqrt()]
    results += [x.clamp(-1, 2), x.clamp(min=0.5), torch.maximum(x, y), x.minimum(y), x.relu(), x.sign(), x.abs()]
    results += [x**2, y**0.5, y**1.3, torch.where(inside, x, y), x.where(inside, y), inside.to(x.dtype) * y]
    return [*results, (x > 0) * (y > 1) * y, x.lerp(y, 0.25), (x * 2).exp2_(), 1 / y]


def test_each_function_is_torchs():
    x, y = Stream(1).noise().normals(2, 1, 3000) * 3
    x[0, :3], y = torch.tensor([torch.nan, 0, -0.0]), y.abs() + 1e-3
    expected = torch.stack(every_function(x.double(), y.double()))
    expected[13, 0, 0] = torch.nan  # The sign of NaN, which torch makes 0.
    arrays = {"given": torch.stack([x, y]), "out": torch.zeros(len(expected), *x.shape)}

    def record(kind, step):
        for row, value in enumerate(every_function(step.read("given", 0 * ONE), step.read("given", ONE))):
            step.write("out", row * ONE, value)

    Scan(ONE, ONE, record)(arrays, None)
    torch.testing.assert_close(arrays["out"].double(), expected, rtol=2e-5, atol=2e-6, equal_nan=True)


@pytest.mark.parametrize(
    "function", [lambda x: x.cumsum(0), lambda x: x if x > 0 else -x, lambda x: x.long(), lambda x: x.max(), np.exp]
)
def test_what_is_not_elementwise_gets_no_kernel(function):
    assert traced(ONE, ONE, lambda kind, step: step.write("a", ONE, function(step.read("a", ONE)))) is None


@pytest.mark.parametrize("size", [2, 5, 16])
def test_mixing_is_a_product_of_matrices(size):
    normals, matrices = Stream(1).noise().normals(3 * size, 7, 111), Stream(2).noise().normals(2, size, size)
    rows, expected = torch.arange(3 * size).view(size, 3).T[:2], normals.clone()
    expected[rows] = torch.einsum("sij,sjnm->sinm", matrices, normals[rows])
    Mixing(rows.tolist(), matrices, torch.float32, CPU)(normals)
    torch.testing.assert_close(normals, expected, atol=1e-5, rtol=1e-5)


NOTE = Autocallable("A|B", expiry=0.12, fixings=4, coupon=0.02, barrier=0.9, coupon_barrier=0.97, memory=True)
BOOKS = {
    "asians": (two_assets(), contracts("asian_put")),
    "a lone put": (two_assets(), contracts("put", 1)),
    "vanillas": (two_assets(), [*contracts("put"), *contracts("call"), sample_contract("call", symbol="B")]),
    "barriers": (two_assets(), [item for name in BARRIERS for item in contracts(name)]),
    "rebates": (two_assets().with_moving_vols(1), contracts("up_out_put", rebate=2)),
    "himalayans": (two_assets(), [sample_contract("himalayan", expiry) for expiry in (0.3, 0.5)]),
    "heston": (two_assets().with_dynamics(HESTONS), contracts("exchange", 1) + contracts("put", 1)),
    "jumps": (two_assets().with_dynamics(JUMPS).with_dividends({"A": {0.07: 2}}), contracts("down_out_call")),
    "a note": (two_assets(), [NOTE]),
    "a cliquet": (two_assets(), [Cliquet(symbol, expiry=0.1, fixings=5, cap=0.03) for symbol in "AB"]),
    "an american": (two_assets(), [AmericanPut("A", strike=110, expiry=0.2)]),
    "a max call": (two_assets(), [BermudanMaxCall("A|B", strike=90, expiry=1, exercises=3)]),
}


@pytest.mark.parametrize("name", BOOKS)
def test_kernels_give_torchs_samples(name, monkeypatch):
    model, book = BOOKS[name]
    rounded, exact = (
        problem_of(model, *book, pricing="simulate", dtype=dtype, valuation_samples=64)
        for dtype in ("float32", "float64")
    )
    scenarios, sources, compiled = rounded.scenarios(9, Stream(1).noise()), [], scan.compiled_kernel
    monkeypatch.setattr(scan, "compiled_kernel", lambda source: sources.append(source) or compiled(source))
    for method, samples in (("simulated_losses", 700), ("part_losses", 700), ("part_losses", 1)):
        sources.clear()
        expected = getattr(exact, method)(scenarios, samples, Stream(2, dtype=torch.float64).noise())
        assert not sources
        gaps = (getattr(rounded, method)(scenarios, samples, Stream(2).noise()) - expected).abs() / expected.std()
        assert len(set(sources)) >= 2, "one for the model, and one for the contract"
        # Now and then rounding takes a path down the other branch of a scheme, a trigger or a policy.
        assert gaps.quantile(0.995 if name in ("heston", "a note", "an american", "a max call") else 1.0) < 5e-4


@pytest.mark.parametrize(("dimensions", "paths"), [(1, 5000), (3, 4096), (5, 9001), (4, 100)])
@pytest.mark.parametrize("tile", [1024, 2048])
def test_normals_by_tile_are_those_of_the_whole_draw(dimensions, paths, tile):
    def record(kind, step):
        step.write("out", torch.arange(dimensions), step.read("tile", torch.arange(dimensions)))

    normals, drawing = Stream(1).noise().by_tile(dimensions, paths, tile)
    out = np.zeros((dimensions, paths), np.float32)
    copying = Scan(ONE * dimensions, ONE.repeat(dimensions), record).stage(
        {"tile": normals, "out": Buffer(out)}, None, 1
    )
    run([drawing, copying], paths, tile)
    np.testing.assert_array_equal(out, Stream(1).noise().normals(dimensions, paths))


@pytest.mark.parametrize("name", ["a lone put", "barriers", "himalayans", "jumps"])
@pytest.mark.parametrize(("count", "samples"), [(7, 2501), (17_001, 1), (3, 5)])
def test_streamed_moments_are_those_of_torchs_samples(name, count, samples):
    model, book = BOOKS[name]
    rounded, exact = (
        problem_of(model, *book, pricing="simulate", dtype=dtype, valuation_samples=64)
        for dtype in ("float32", "float64")
    )
    scenarios = rounded.scenarios(count, Stream(1).noise())
    expected = exact.simulated_losses(scenarios, samples, Stream(2, dtype=torch.float64).noise())
    found, scale = rounded.streamed_moments(scenarios, samples, Stream(2).noise()), float(expected.std())
    assert exact.streamed_moments is None
    assert (found.count == samples).all()
    torch.testing.assert_close(found.mean, expected.mean(dim=1), atol=1e-3 * scale, rtol=0)
    torch.testing.assert_close(found.squares / samples, expected.var(1, correction=0), atol=1e-3 * scale**2, rtol=0)


def test_a_subclass_keeps_its_own_samples():
    class Twice(tr.PortfolioProblem):
        def simulated_losses(self, *arguments):
            return 2 * super().simulated_losses(*arguments)

    book, way = tr.Portfolio([tr.Position(*contracts("put", 1))]), tr.Nested(scenarios=50, inner_samples=10)
    once, twice = (
        tr.estimate(kind(two_assets(), book, "5d", pricing="simulate"), tr.MeanLoss(), estimator=way)
        for kind in (tr.PortfolioProblem, Twice)
    )
    assert twice.measures[0].estimate - twice.value == pytest.approx(2 * (once.measures[0].estimate - once.value))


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


class Doubled(Put):
    def payoff(self, path):
        return 2 * super().payoff(path)


@dataclass(frozen=True, kw_only=True)
class Untraceable(tr.Contract):
    strike: float

    def step(self, event, state):
        return tr.Step(cash=torch.stack([self.strike - event.price, 0 * event.price]).amax(dim=0) * 2)


@pytest.mark.parametrize("kind", [Doubled, Untraceable])
def test_what_has_no_kernel_runs_in_torch(kind):
    plain, doubled = (
        problem_of(two_assets(), own("A", strike=100, expiry=1), pricing="simulate") for own in (Put, kind)
    )
    scenarios = plain.scenarios(4, Stream(1).noise())
    once, twice = (own.simulated_losses(scenarios, 64, Stream(2).noise()) for own in (plain, doubled))
    torch.testing.assert_close(twice, 2 * once)


def test_a_second_process_loads_its_kernel_from_the_cache_and_none_needs_one(tmp_path, monkeypatch):
    code = "from torchrisk.kernels.cache import *; k = compiled_kernel('def kernel(x):\\n return exp2(x)\\n');"
    code += "print(k(3.0), sum(k.stats.cache_hits.values()))"
    monkeypatch.setenv("TORCHRISK_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["8.0", "0"]
    unusable = (
        "import os; os.environ['TORCHRISK_CACHE'] = os.devnull; print(compiled_kernel('def kernel():\\n return 1')())"
    )
    assert subprocess.check_output([sys.executable, "-c", f"{code}; {unusable}"], text=True).split() == [
        "8.0",
        "1",
        "1",
    ]


@pytest.mark.parametrize("samples", [1, 7, 5000])
def test_moments_are_numpys_far_from_zero(samples):
    rows = np.float32(np.random.default_rng(0).normal(1e4, 0.1, (3, samples)))
    moments = Moments.of(torch.from_numpy(rows))
    np.testing.assert_allclose(moments.mean, rows.mean(axis=1, dtype=float), rtol=1e-14)
    np.testing.assert_allclose(moments.squares, samples * rows.var(axis=1, dtype=float), rtol=1e-9)
