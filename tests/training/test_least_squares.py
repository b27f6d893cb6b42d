import os
import signal

import lightning
import numpy as np
import pytest
import scipy.linalg
import torch

import torchrisk as tr
from tests.support import experiment
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler
from torchrisk.simulation.training_targets import training_targets
from torchrisk.training.fitting import fit_context, sample_source
from torchrisk.training.normal_equations import Statistics, solve


def test_the_fit_is_scipys_least_squares_on_the_same_samples():
    with tr.LocalEngine().start(torch.device("cpu")) as workers:
        sampler = Sampler(experiment("ex10e"), Stream(1), workers)
        estimator, parts = (
            tr.Regression(proxy=tr.Polynomials(4) + tr.CrossTerms(4)),
            training_targets(sampler.original, Stream(1)),
        )
        source = sample_source(sampler, parts, 20_001)
        proxy = estimator.fitter.fit_linear(estimator.unfitted(sampler, parts, 20_001), source, fit_context(sampler))
        blocks = [source.block(number) for number in range(source.blocks)]
    scenarios, losses = torch.cat([b.scenarios for b in blocks]), torch.cat([b.losses for b in blocks], dim=1)
    assert len(scenarios) == 20_001
    assert isinstance(proxy, torch.nn.Module)
    (term,) = proxy.terms
    for design, target, ours in zip(term.design(scenarios), losses, term.coefficients, strict=True):
        np.testing.assert_allclose(ours, scipy.linalg.lstsq(design.T, target.double())[0], atol=1e-8)


def test_collinear_and_empty_columns_get_the_shortest_solution():
    x = torch.linspace(-1, 1, 50, dtype=torch.float64).view(2, 1, 1, 25)
    design = torch.cat([x, x, 0 * x, x**0], dim=2)
    coefficients, _ = solve(Statistics(design @ design.mT, design @ (4 * x + 1).mT), torch.zeros(4))
    assert coefficients[0].tolist() == pytest.approx([2, 2, 0, 1])


def test_lightning_runs_the_fit_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = []
    callback = lightning.pytorch.callbacks.LambdaCallback(
        on_train_epoch_end=lambda _, module: seen.append(module.proxy)
    )
    tr.estimate(tr.GaussianProblem(), estimator=tr.Regression(trainer={"callbacks": [callback]}), budget=1e4)
    assert len(seen) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_during_the_fit_is_not_a_success(number, error):
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    callback = lightning.pytorch.callbacks.LambdaCallback(on_train_batch_start=lambda *_: os.kill(os.getpid(), number))
    with pytest.raises(error) as caught:
        tr.estimate(tr.GaussianProblem(), estimator=tr.Regression(trainer={"callbacks": [callback]}), budget=1e4)
    assert getattr(caught.value, "code", 130) in (130, 143)
    assert handlers == (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM))
