"""Triton's kernels give the CPU's figures on the same noise, and compile for sm_80 and sm_90 with nothing spilled.

With no GPU they run in Triton's interpreter. `make kernels` takes all, and `make test` a few.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys

import pytest
import torch

import torchrisk as tr
from tests.kernels.compiler import ARCHITECTURES, described
from tests.pretend import DEVICE, pretending
from tests.pricing.test_kernels import BOOKS, HESTONS, JUMPS, Untraceable, every_function
from tests.support import ROOT, chain, problem_of, sample_contract, two_assets
from torchrisk import instruments
from torchrisk.kernels.scan import Scan
from torchrisk.kernels.triton_scan import TritonScan
from torchrisk.noise import Antithetic, Sobol, Stream, gpu
from torchrisk.noise.sobol import Scrambles
from torchrisk.noise.streams import CPU
from torchrisk.pricing import path_kernels
from torchrisk.simulation.quiet import smooth_pricer

pytest.importorskip("triton")
IS_REAL = torch.cuda.is_available()
THERE = torch.device("cuda", 0) if IS_REAL else DEVICE
ONE = torch.ones(1, dtype=torch.long)


@pytest.fixture(scope="module")
def compiled():
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-m", "tests.kernels.compiler"], cwd=ROOT, env=environment, **pipes
    ) as child:

        @functools.cache
        def compiled(line):
            print(line, file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield compiled


@pytest.fixture
def launches(compiled, monkeypatch):
    """Within it kernels run, and it gives their names and constants. None may fail, or spill."""

    @contextlib.contextmanager
    def launches():
        seen = []
        with contextlib.nullcontext() if IS_REAL else pretending(triton=True) as audit, monkeypatch.context() as patch:
            launch = gpu.launch

            def noted(kernel, *arguments, **constants):
                seen.append((kernel().fn.__name__, constants))
                assert launch(kernel, *arguments, **constants)
                return True

            patch.setattr(gpu, "launch", noted)
            yield seen
        for own in () if IS_REAL else audit.launched:
            found = compiled(described(*own))
            assert [(x["architecture"], x["spilled"]) for x in found] == [(x, 0) for x in ARCHITECTURES], found

    return launches


def cases(names, quick):
    return [pytest.param(own, marks=() if own in quick else pytest.mark.all_kernels) for own in names]


NOISES = {
    "philox": lambda stream, points: stream.noise(),
    "sobol": lambda stream, points: Sobol(stream, range(2**20 - 5, 2**20 - 5 + points)),
    "scrambles": lambda stream, points: Scrambles([stream, stream.child(1)], [range(9, 109), points - 100]),
    "given": lambda stream, points: Antithetic(stream.noise()),
}


@pytest.mark.parametrize("noise", ["philox", "sobol", "scrambles"])
def test_normals_are_the_cpus(noise, launches):
    def twice(device):
        own = NOISES[noise](Stream(3, device=device), 9001)
        return torch.cat([own.normals(2, 9001), own.normals(3, 9001)]).cpu()

    with launches() as seen:
        there = twice(THERE)
    assert len(seen) == 2
    # A radius near 0 is the root of a rounded log.
    gaps = (there - twice(CPU)).abs()
    assert gaps.quantile(0.999) < 5e-6
    assert gaps.max() < 1e-4


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_each_function_is_torchs(dtype, tolerance, launches):
    x, y = Stream(1, dtype=dtype).noise().normals(2, 3000) * 3
    x[:3], y = torch.tensor([torch.nan, 0, -0.0]), y.abs() + 1e-3
    expected = torch.stack([*every_function(x.double(), y.double()), x.double() ** 3])
    expected[13, 0] = torch.nan

    def record(kind, step):
        x, y = step.read("given", 0 * ONE), step.read("given", ONE)
        for row, value in enumerate([*every_function(x, y), x**3]):
            step.write("out", row * ONE, value)

    with launches():
        arrays = {"given": torch.stack([x, y]).to(THERE), "out": torch.zeros_like(expected, dtype=dtype).to(THERE)}
        assert TritonScan(Scan(ONE, ONE, record, dtype), THERE, list(arrays))(arrays)
        found = arrays["out"].cpu().double()
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance / 10, equal_nan=True)


def local_vol():
    quoted = two_assets().with_surfaces(tr.fit_surfaces(tr.read_quotes({"A": chain(spot=100, rate=0.03)}), rate=0.03))
    return tr.fit_dynamics(quoted, tr.LocalVol)


def typed(name):
    terms = {"expiry": 0.12, "fixings": 4, "coupon": 0.02, "barrier": 0.9} if name == "autocallable" else None
    if terms:
        return instruments.Autocallable("A|B", **terms)
    if "bermudan" in name or "basket" in name or "max" in name:
        more = {"exercises": 3} if "bermudan" in name else {}
        symbol = "A|B" if "basket" in name or "max" in name else "A"
        return instruments.TYPES[name](symbol, strike=98, expiry=0.12, **more)
    return sample_contract(name, 0.12)


ON_PRICES = [name for name, kind in instruments.TYPES.items() if kind.is_stepped]
EVERY = {name: functools.partial(tuple, own) for name, own in BOOKS.items()}
EVERY |= {name: lambda name=name: (two_assets(), [typed(name)]) for name in ON_PRICES}
EVERY["local vol"] = lambda: (local_vol(), [typed("down_out_call"), typed("asian_put")])
EVERY["heston barrier"] = lambda: (two_assets().with_dynamics(HESTONS), [typed("up_out_put"), typed("american_put")])
EVERY["two models"] = lambda: (two_assets().with_dynamics(JUMPS | {"B": HESTONS["B"]}), [typed("basket_put")])
EVERY["expired"] = lambda: (two_assets(), [sample_contract(own, 0.02) for own in ("asian_put", "up_in_call", "put")])


def assert_near(found, expected, share=0.995, tolerance=5e-4):
    """Now and then rounding takes a path down the other branch of a scheme, a trigger or a policy."""
    assert found.shape == expected.shape
    assert ((found.cpu() - expected).abs() / (expected.std() + 1e-9)).quantile(share) < tolerance


def both(name, **settings):
    model, book = EVERY[name]()
    return functools.partial(problem_of, model, *book, valuation_samples=2**8, **settings)


@pytest.mark.parametrize("name", cases([own for own in EVERY if own != "expired"], quick=["asians"]))
def test_one_kernel_takes_noise_to_the_sum_of_payoffs(name, launches, monkeypatch):
    monkeypatch.setattr(path_kernels, "_MOST_REPEATS", 50)
    made = both(name, pricing="simulate")
    here = made(device="cpu")
    scenarios = here.scenarios(5, Stream(1).noise())

    def losses(problem, noise):
        own = NOISES[noise](Stream(2, device=problem.device), 300)
        if noise == "scrambles":
            return smooth_pricer(problem, problem.layout.simulated).split_losses(scenarios.to(problem.device), 60, own)
        return problem.simulated_losses(scenarios.to(problem.device), 60, own)

    with launches() as seen:
        there, found = made(device=THERE), {}
        for noise in ("philox", "scrambles", "given"):
            seen.clear()
            found[noise] = losses(there, noise).cpu()
            assert not here.parts or here.dtype == torch.float64 or "kernel" in dict(seen)
            assert noise != "philox" or here.dtype == torch.float64 or "fill" not in dict(seen), "no normals in memory"
    assert there.value == pytest.approx(here.value, rel=1e-4, abs=here.value_error / 4)
    for noise, own in found.items():
        assert_near(own, losses(here, noise))


@pytest.mark.parametrize("name", cases(EVERY, quick=["down_out_put"]))
def test_scenarios_and_closed_forms(name, launches):
    def figures(problem):
        scenarios = problem.scenarios(300, Sobol(Stream(1, device=problem.device), range(300)))
        values = (problem.value - problem.known_loss(own).cpu() for own in (scenarios, fixed.to(problem.device)))
        return scenarios.cpu(), *values

    here = both(name)(device="cpu")
    fixed = here.scenarios(200, Stream(4).noise())
    with launches() as seen:
        there = both(name)(device=THERE)
        seen.clear()
        scenarios, losses, exact = figures(there)
    assert name != "down_out_put" or [own for own, _ in seen].count("kernel") == 3
    expected = figures(here)
    torch.testing.assert_close(scenarios, expected[0], rtol=2e-5, atol=1e-4)
    torch.testing.assert_close(losses, expected[1], rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(exact, expected[2], rtol=1e-9, atol=1e-4 if here.layout.grid else 1e-9)


def test_what_cannot_be_traced_runs_in_torch(launches):
    def losses(device):
        problem = problem_of(two_assets(), Untraceable("A", strike=100, expiry=1), device=device, valuation_samples=64)
        stream = Stream(1, device=device)
        return problem.simulated_losses(problem.scenarios(3, stream.noise()), 50, stream.child(1).noise()).cpu()

    with launches() as seen:
        there = losses(THERE)
    assert set(dict(seen)) == {"fill"}
    assert_near(there, losses(CPU), share=1.0)
