"""The papers' experiments against their true values, which are good to about four digits."""

import math

import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.support import CASES, assert_covers, experiment
from torchrisk.cli.books import model_and_portfolio
from torchrisk.cli.launch import compose
from torchrisk.instruments import Share
from torchrisk.pricing.formula_pricer import FormulaPricer

NAMES = ["gaussian", "gordy_juneja", "put", "barrier", "ex10", "ex10e", "ex100"]
KINDS = {
    "var": tr.ValueAtRisk,
    "es": tr.ExpectedShortfall,
    "prob_loss": tr.LossProbability,
    "excess_loss": tr.ExcessLoss,
}


def figures(name):
    pairs = [(kind(float(at)), truth) for key, kind in KINDS.items() for at, truth in CASES[name][key].items()]
    return dict([*pairs, (tr.MeanLoss(), CASES[name]["mean_loss"])])


@pytest.mark.parametrize("name", NAMES)
def test_with_closed_forms_every_figure_agrees(name):
    truths = figures(name)
    result = tr.estimate(experiment(name, "pricing=auto"), truths, budget=2**20)
    assert result.value == pytest.approx(CASES[name].get("value", 0), rel=1e-5)
    assert result.cost.inner_samples == 0
    for estimate, truth in zip(result.measures, truths.values(), strict=True):
        assert_covers(estimate, truth, slack=2e-4 * abs(truth) + 1e-9)
        assert estimate.estimate == pytest.approx(truth, rel=0.03, abs=1e-5)
        assert estimate.covers == "sampling_and_bias"


def test_the_shares_of_ex10_hedge_its_delta():
    model, book = model_and_portfolio(compose("estimate", ["experiment=ex10"]))
    options = [index for index, position in enumerate(book) if not isinstance(position.instrument, Share)]
    spots = model.spot[:, None].clone().requires_grad_()
    FormulaPricer(model, book, options, 0.0, {}, torch.device("cpu")).value(spots).backward()
    assert (-spots.grad[:, 0]).tolist() == pytest.approx([CASES["ex10"]["hedge_shares_per_asset"]] * 10, abs=1e-4)
    assert book.positions[-1].quantity == CASES["ex10"]["hedge_shares_per_asset"]


@pytest.mark.parametrize("name", NAMES)
def test_regression_comes_within_its_interval(name):
    # The barrier book's loss is flat around its 95% point, where a probability is too sensitive for any proxy.
    truths = {m: truth for m, truth in figures(name).items() if (name, m.name) != ("barrier", "prob_loss")}
    result = tr.estimate(experiment(name), truths, budget=1e5 if name == "ex100" else 1e6, seed=1)
    for estimate, truth in zip(result.measures, truths.values(), strict=True):
        assert_covers(estimate, truth)
    assert result["es", 0.95].high - result["es", 0.95].low < 0.1 * CASES[name]["es"]["0.95"]


@pytest.mark.parametrize("name", NAMES)
def test_nested_comes_within_its_interval_when_the_inner_noise_is_small(name):
    estimator = tr.Nested(scenarios=2000 if name == "ex100" else 10_000, inner_samples=1000)
    result = tr.estimate(experiment(name), [tr.ValueAtRisk(0.975), tr.ExpectedShortfall(0.975)], estimator=estimator)
    for estimate in result.measures:
        assert_covers(estimate, CASES[name][estimate.name]["0.975"])


@pytest.mark.parametrize("samples", [10, 100])
def test_nested_has_the_bias_that_theory_gives(samples):
    estimator, deviation = tr.Nested(scenarios=400_000, inner_samples=samples), math.sqrt(1 + 25 / samples)
    result = tr.estimate(experiment("gaussian"), [tr.LossProbability(2.326), tr.ValueAtRisk(0.99)], estimator=estimator)
    assert_covers(result["prob_loss"], stats.norm.sf(2.326 / deviation))
    assert_covers(result["var"], stats.norm.ppf(0.99) * deviation)
    assert result["prob_loss"].low > 0.015
