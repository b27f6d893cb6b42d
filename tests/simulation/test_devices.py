"""Meta tensors hold no numbers, so they expose any host sync; `OneDevice` exposes any stray CPU tensor."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchrisk as tr
from tests.support import assert_covers, every_type
from torchrisk.noise import Sobol, Stream
from torchrisk.simulation import Sampler
from torchrisk.simulation.sampler import root_stream
from torchrisk.simulation.training_targets import training_targets
from torchrisk.training.fitting import sample_source
from torchrisk.training.normal_equations import Statistics, accumulate, solve


class OneDevice(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1, f"{func} mixes devices"
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_blocks_stay_on_the_device_and_never_sync(pricing, dtype):
    problem, twin = (every_type(pricing=pricing, dtype=dtype, device=device) for device in ("meta", "cpu"))
    stream = root_stream(problem, 1)
    proxy = tr.Splines().build(twin.parts, twin.scenarios(500, Stream(1).noise()), 10**5).to("meta")
    parts = training_targets(problem, stream)
    parts.losses_and_gradients(problem.scenarios(2, stream.noise()), stream.noise())
    with OneDevice(), tr.LocalEngine().start(stream.device) as workers:
        sampler = Sampler(problem, stream, workers)
        outputs = [sampler.nested_moments(100, 10, stream, antithetic=True).variance]
        outputs.append(proxy(problem.scenarios(64, Sobol(stream, range(64)))))
        outputs += [sampler.section_means(50, 4, 2, stream), sampler.group_moments(50, 4, stream)[1]]
        outputs.append(sampler.simulated_moments(sampler.scenarios(20, stream), 3, stream).mean)
        block = sample_source(sampler, parts, 1600).block(0)
        outputs += parts.losses_and_gradients(block.scenarios, stream.noise())
        for term in proxy.terms:
            shape, zeros = (2, *term.coefficients.shape), term.coefficients.new_zeros
            folds = Statistics(zeros(*shape, shape[-1]), zeros(*shape, 1))
            accumulate(term, block, Statistics(folds.gram[0], folds.moment[0]))
            outputs += solve(folds, term.block.penalty)
    assert {(output.device.type, output.dtype) for output in outputs} == {("meta", torch.float64)}
    assert block.losses.dtype == getattr(torch, dtype)


@pytest.mark.cuda
@pytest.mark.parametrize(
    "estimator", [tr.Regression(), tr.Nested(), tr.Jackknife(), tr.Dynamic(), tr.Sequential(), tr.Adaptive()]
)
@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_cuda_agrees_with_the_cpu_and_with_itself(estimator, pricing):
    cpu, gpu, again = (
        tr.estimate(every_type(pricing=pricing, device=device), tr.ValueAtRisk(0.95), estimator=estimator)
        for device in ("cpu", "cuda", "cuda")
    )
    assert_covers(gpu["var"], cpu["var"].estimate, widths=3)
    assert gpu["var"].low <= again["var"].estimate <= gpu["var"].high


@pytest.mark.cuda
def test_cuda_noise_is_normal_and_addressable():
    stream = Stream(1, device=torch.device("cuda"))
    z = stream.noise().normals(2, 10**6)
    assert torch.equal(z, stream.noise().normals(2, 10**6))
    torch.testing.assert_close(z.cov().cpu(), torch.eye(2), atol=0.006, rtol=0)
