import csv

import lightning
import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.support import assert_covers, every_type, experiment, problem_of, sample_contract, two_assets
from torchrisk.noise import Stream
from torchrisk.simulation.training_targets import training_targets


def true_errors(proxy, name):
    exact = experiment(name, "pricing=auto")
    scenarios = exact.scenarios(400_000, Stream(9).noise())
    values = proxy.predict(scenarios)
    return (values - (exact.value - exact.known_loss(scenarios)))[values.argsort()]


def test_validation_finds_the_true_error_without_true_values():
    proxy, _ = tr.train(experiment("ex10"), tr.Polynomials(2), budget=1e5)
    report, errors = tr.validate(proxy, experiment("ex10"), budget=2e6), true_errors(proxy, "ex10")
    for prefix, own in ("", errors), ("tail_", errors[:20_000]):
        for name, truth in ("mse", own.square().mean()), ("bias", own.mean()):
            assert getattr(report, prefix + name) == pytest.approx(
                float(truth), abs=4 * getattr(report, f"{prefix}{name}_error")
            )
    assert report.mse_error < report.mse / 10
    assert report.inner_samples <= 2e6


@pytest.mark.parametrize("settings", [{}, {"pricing": "simulate", "discount": True}])
def test_a_saved_proxy_gives_the_books_risk(settings, tmp_path):
    problem = every_type(**settings)
    tr.train(problem, budget=2e5)[0].save(tmp_path / "p")
    saved = tr.estimate(problem, estimator=tr.SavedProxy(tr.load(tmp_path / "p")), budget=1e5)
    assert (saved.cost.inner_samples, saved.warnings) == (0, [])
    for ours, theirs in zip(saved.measures, tr.estimate(problem, budget=2e5).measures, strict=True):
        assert_covers(ours, theirs.estimate, widths=1.2)


def test_a_saved_proxy_is_refused_or_flagged_for_another_problem():
    call = sample_contract("call")
    estimator = tr.SavedProxy(tr.train(problem_of(two_assets(), call), budget=1e4)[0])

    def warnings(*book, model=None, **settings):
        return " ".join(
            tr.estimate(
                problem_of((model or two_assets()).with_moving_vols(0), *book, **settings),
                estimator=estimator,
                budget=1e4,
            ).warnings
        )

    assert warnings(call, model=two_assets(spot=[101, 90])) == ""
    assert "'A' is outside the range" in warnings(call, model=two_assets(spot=[125, 90]))
    assert "other positions" in warnings((call, 2))
    assert "other vols" in warnings(call, model=two_assets(vol=0.25))
    with pytest.raises(tr.InputError, match="other factors: the book lacks 'A', and it lacks 'B'"):
        warnings(sample_contract("call", symbol="B"))
    with pytest.raises(tr.InputError, match=r"horizon=0\.04, not 0\.05"):
        warnings(call, horizon=0.05)


@pytest.mark.parametrize("recipe", [None, tr.Network(16, epochs=25)])
@pytest.mark.parametrize("columns", [1, 2])
def test_a_table_from_another_pricer(recipe, columns):
    generator = np.random.default_rng(1)
    scenarios = generator.normal(100, 5, (20_000, 2))
    truth = np.hypot(*(scenarios - 95).T)
    proxy, report = tr.train(
        tr.ScenarioTable(["A", "B"], scenarios, truth[:, None] + generator.normal(0, 2, (20_000, columns))), recipe
    )
    error = np.mean((proxy.predict(scenarios).numpy() - truth) ** 2)
    assert error < 0.1
    assert report.mse == pytest.approx(error + 4 * report.includes_noise, abs=4 * report.mse_error)
    assert report.includes_noise == (columns == 1)


@pytest.mark.parametrize("whole", [False, True])
def test_gradient_labels_are_unbiased_for_digitals_and_barriers(whole):
    book = (
        sample_contract("digital_put"),
        sample_contract("down_out_call"),
        sample_contract("exchange"),
        sample_contract("put", 0.02),
    )
    exact, simulated = (problem_of(two_assets(), *book, pricing=pricing) for pricing in ("auto", "simulate"))
    scenario = torch.tensor([[97.0, 92.0, 1.0, 3.0]], dtype=torch.float64, requires_grad=True)
    (truth,) = torch.autograd.grad(exact.known_loss(scenario).sum(), scenario)
    parts = training_targets(simulated if not whole else exact, Stream(1), whole=whole)
    losses, gradients = parts.losses_and_gradients(scenario.detach().expand(200_000, -1), Stream(2).noise())
    assert gradients[:3, 0].sum(dim=0).mean() == pytest.approx(float(truth[0, 0]), abs=0.015)
    assert gradients[:3, 1].sum(dim=0).mean() == pytest.approx(float(truth[0, 1]), abs=0.01)
    rest = parts.offset if whole else simulated.known_loss(scenario).item()
    assert rest + losses.sum(dim=0).mean() == pytest.approx(exact.known_loss(scenario).item(), abs=0.3)


def test_greeks_teach_a_network_more_than_values_alone():
    errors = [
        true_errors(
            tr.train(experiment("ex10e"), tr.Network(16, greeks=greeks, epochs=30), budget=1e4)[0], "ex10e"
        ).var()
        for greeks in (True, False)
    ]
    assert errors[0] < errors[1] / 3


def test_a_network_estimates_risk_of_a_black_box_that_autograd_cannot_follow():
    class Opaque:
        def scenarios(self, count, noise):
            return noise.normals(1, count).T

        def inner_losses(self, scenarios, samples, noise):
            return scenarios.numpy() + noise.normals(1, len(scenarios), samples)[0].numpy()

    for problem in (Opaque(), tr.GaussianProblem(noise_std=1)):
        result = tr.estimate(
            problem, tr.ValueAtRisk(0.95), estimator=tr.Regression(proxy=tr.Network(8, epochs=10)), budget=2e4
        )
        assert_covers(result["var"], 1.64485, widths=1.2)
        assert any("values alone" in warning for warning in result.warnings) == isinstance(problem, Opaque)
        assert result.cost.inner_samples <= 2e4


def test_training_stops_early_logs_and_resumes_where_it_was_killed(tmp_path):
    def train(folder, die_in=None):
        epochs = []

        def note(trainer, *_):
            epochs.append(trainer.current_epoch)
            if trainer.current_epoch == die_in:
                raise MemoryError

        settings = {
            "folder": folder,
            "logger": "csv",
            "callbacks": [lightning.pytorch.callbacks.LambdaCallback(on_train_epoch_start=note)],
        }
        return tr.train(experiment("put"), tr.Network(8, epochs=500, patience=4), budget=5000, trainer=settings)[
            0
        ], epochs

    whole, epochs = train(tmp_path / "whole")
    assert 5 <= len(epochs) < 100
    assert len(list(csv.DictReader((tmp_path / "whole/logs/version_0/metrics.csv").open()))) == len(epochs)
    with pytest.raises(MemoryError):
        train(tmp_path / "killed", die_in=3)
    resumed, later = train(tmp_path / "killed")
    assert later == epochs[3:]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())
    assert not (tmp_path / "killed/checkpoints").exists()


def test_a_basis_logs_to_tensorboard(tmp_path):
    tr.train(experiment("put"), budget=5000, trainer={"logger": "tensorboard", "folder": tmp_path})
    (events,) = tmp_path.glob("logs/version_0/events.*")
    assert b"samples" in events.read_bytes()


@pytest.mark.parametrize(("recipe", "tolerance"), [(tr.Splines(), 1e-12), (tr.Network(8, epochs=3), 1e-4)])
def test_two_ddp_processes_agree_with_one(recipe, tolerance):
    problem = experiment("ex10e")
    one, two = (
        tr.train(problem, recipe, budget=1e4, trainer={"strategy": strategy})[0] for strategy in ("auto", "ddp")
    )
    scenarios = problem.scenarios(100, Stream(1).noise())
    torch.testing.assert_close(two.predict(scenarios), one.predict(scenarios), rtol=tolerance, atol=300 * tolerance)


@pytest.mark.cuda
@pytest.mark.parametrize("recipe", [tr.Splines(), tr.Network(8, epochs=3)])
def test_training_on_a_gpu_agrees_with_the_cpu(recipe):
    problem = experiment("ex10e")
    cpu, gpu = (tr.train(problem, recipe, budget=1e4, trainer={"accelerator": device})[0] for device in ("cpu", "gpu"))
    scenarios = problem.scenarios(100, Stream(1).noise())
    torch.testing.assert_close(gpu.predict(scenarios), cpu.predict(scenarios), rtol=1e-3, atol=0.3)


@pytest.mark.parametrize(("initial", "warns"), [((), True), ((100,), False)])
def test_a_note_struck_at_other_prices_is_another_book(initial, warns):
    note = tr.instruments.Autocallable("A", expiry=1, fixings=2, coupon=0.02, barrier=0.7, initial=initial)
    then, now = (
        tr.PortfolioProblem(
            tr.GBM("A", spot=spot, vol=0.2), tr.Portfolio([tr.Position(note)]), "10d", valuation_samples=64
        )
        for spot in (100, 101)
    )
    result = tr.estimate(now, estimator=tr.SavedProxy(tr.train(then, budget=1e4)[0]), budget=1e4)
    assert any("other initial levels" in text for text in result.warnings) == warns
