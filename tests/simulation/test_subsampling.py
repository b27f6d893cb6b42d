import functools
import gc
import math
import weakref
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from tests.simulation.test_devices import OneDevice
from tests.support import assert_covers, every_type, problem_of, sample_contract, two_assets
from torchrisk.instruments import Call, DigitalCall, Put
from torchrisk.noise import Stream
from torchrisk.noise.streams import CPU
from torchrisk.simulation.subsampling.deltas import Deltas
from torchrisk.simulation.subsampling.families import tensor_book
from torchrisk.simulation.subsampling.legs import FamilyPaths, Legs
from torchrisk.simulation.subsampling.milstein import correction
from torchrisk.simulation.subsampling.picks import Listed
from torchrisk.simulation.subsampling.pilot import pilot
from torchrisk.simulation.subsampling.schedules import Schedule, schedules, work
from torchrisk.simulation.subsampling.sums import TermSum
from torchrisk.simulation.subsampling.terms import CONTROL_VARIATES, Terms

ROUTES = {"closed_form": 0.3, "exact": 0.5, "milstein": 0.2}
cached_book = functools.cache(every_type)


@functools.cache
def large_book(size=200, **changes):
    return tr.LargeBook(size, **{"weight_spread": 1, "device": "cpu", **changes})


def moments(problem, scenarios, samples, seed=1):
    losses = problem.inner_losses(scenarios, samples, Stream(seed, dtype=problem.dtype).noise())
    return losses.mean(dim=1), losses.var(dim=1)


def assert_same_loss(problem, reference, samples, reference_samples=2):
    scenarios = reference.scenarios(4, Stream(3).noise())
    (means, spread), (truths, own) = (
        moments(problem, scenarios, samples),
        moments(reference, scenarios, reference_samples, 2),
    )
    shift = getattr(problem, "loss_error", 0) ** 2 + problem.value_error**2
    errors = (spread / samples + own / reference_samples + shift).sqrt()
    assert ((means - truths).abs() <= 4.5 * errors + 1e-9).all(), (means - truths) / errors
    return float(errors.max())


@pytest.mark.parametrize(
    ("pricing", "method", "controls"),
    [
        ("auto", "random", None),
        ("simulate", "random", None),
        ("simulate", "stratified", None),
        ("auto", "mixed", ["delta"]),
        ("simulate", "none", ["shared_paths"]),
    ],
)
def test_every_type_keeps_its_loss(pricing, method, controls):
    problem = tr.Subsampled(cached_book(pricing=pricing), method, control_variates=controls)
    assert_same_loss(problem, cached_book(pricing="auto"), 4000, 50_000)


@dataclass(frozen=True)
class Lookback(tr.Instrument):
    """It is not batched, and remembers its past prices."""

    continuous = True

    def dates(self):
        return tuple(self.expiry * step / 5 for step in range(1, 6))

    def payoff(self, path):
        return path.prices.amax(dim=0) - path.final


@dataclass(frozen=True)
class InNumPy(tr.Instrument):
    continuous = True

    def payoff(self, path):
        return torch.from_numpy(np.sqrt(path.final.numpy()))


@pytest.mark.parametrize("discount", [False, True])
def test_users_own_contracts_keep_their_loss(discount):
    holdings = (
        Lookback("A", expiry=0.4),
        (Lookback("B", expiry=2), -2),
        (InNumPy("B", expiry=1), 9),
        (Call("A", strike=90, expiry=1), 0),
    )
    book = problem_of(two_assets(rate=0.3), *holdings, horizon=0.2, discount=discount, valuation_samples=2**14)
    assert assert_same_loss(tr.Subsampled(book), book, 5000, 100_000) < 0.2


def test_each_control_variate_cuts_the_variance_and_none_moves_the_mean():
    scenarios, variances = large_book().scenarios(64, Stream(1).noise()), {}
    for left_out in (None, *CONTROL_VARIATES):
        problem = tr.Subsampled(large_book(), control_variates=[name for name in CONTROL_VARIATES if name != left_out])
        assert_same_loss(problem, large_book(pricing="auto"), 2000)
        variances[left_out] = float(moments(problem, scenarios, 64)[1].mean())
    assert all(variances[name] > 5 * variances[None] for name in CONTROL_VARIATES)


def test_with_all_three_the_variance_falls_faster_than_the_horizon():
    def variance(horizon, controls):
        problem = tr.Subsampled(large_book(horizon=horizon), control_variates=controls)
        return float(moments(problem, problem.scenarios(256, Stream(1).noise()), 32)[1].mean())

    # A kink leaves the horizon to the power 1.5.
    assert variance(0.02, None) / variance(0.00125, None) > 16**1.3
    assert variance(0.02, ["shared_paths"]) / variance(0.00125, ["shared_paths"]) < 16**1.1


def test_one_book_takes_all_three_routes():
    book = tr.LargeBook(200, weight_spread=1, routes=ROUTES, device="cpu")
    assert [family.route for family in book.tensor_book.families] == list(ROUTES)
    assert_same_loss(book, large_book(pricing="auto"), 500)
    assert_same_loss(tr.Subsampled(book), large_book(pricing="auto"), 10_000)


def milstein_book(*contracts, pricing="auto"):
    positions = [tr.Position(contract, id=str(number)) for number, contract in enumerate(contracts)]
    return tr.PortfolioProblem(two_assets(vol=[0.5, 0.4]), tr.Portfolio(positions), 0.1, device="cpu", pricing=pricing)


def test_a_random_level_removes_milsteins_bias(monkeypatch):
    book = milstein_book(
        Call("A", strike=100, expiry=4), sample_contract("exchange", 2), sample_contract("down_out_call")
    )
    problem = tr.Subsampled(book, "none", milstein=["0", "1", "2"])
    assert_same_loss(problem, book, 40_000)
    monkeypatch.setattr("torchrisk.simulation.subsampling.terms.add_corrections", lambda draws, *rest: draws)
    with pytest.raises(AssertionError):
        assert_same_loss(problem, book, 40_000)


def test_milsteins_corrections_have_strong_order_one():
    book = tensor_book(milstein_book(Put("A", strike=100, expiry=1)))
    legs = Legs(
        FamilyPaths(book.families[0], book, torch.float64, CPU), Listed(torch.arange(1), book.model.spot[None], 4000)
    )
    noise = Stream(1, dtype=torch.float64).noise()
    coarse, fine = (float(correction(legs, [], level, noise).square().mean()) for level in (2, 3))
    assert 11 < coarse / fine < 23


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tr.Subsampled(milstein_book(DigitalCall("A", strike=9, expiry=1)), milstein="0"), "payoff that jumps"),
        (lambda: tr.Subsampled(milstein_book(Call("A", strike=9, expiry=1)), milstein=["7"]), "has the id '7'"),
        (lambda: tr.Subsampled(tr.GaussianProblem()), "not a book"),
        (lambda: tr.LargeBook(10), "size must be between 32"),
        (lambda: tr.LargeBook(routes={"exact": 0.5}), "sum to 0.5"),
        (lambda: tr.LargeBook(routes={"euler": 1}), "unknown route"),
    ],
)
def test_what_cannot_be_done_is_refused(make, message):
    with pytest.raises(tr.InputError, match=message):
        make()


@settings(max_examples=10)
@given(st.sampled_from(["random", "mixed", "stratified"]), st.integers(4, 3000))
def test_no_position_is_left_out_and_draws_follow_size_over_the_root_of_cost(method, draws):
    found = pilot(large_book(weight_spread=3), CONTROL_VARIATES)
    chosen = schedules(method, found.families, found.sizes, draws)
    assert all(((each.expected > 0) ^ each.known).all() for each in chosen)
    if method == "random":
        needs = [
            (size.squares / work(terms, at_random=True)).sqrt()
            for terms, size in zip(found.families, found.sizes, strict=True)
        ]
        for each, need in zip(chosen, needs, strict=True):
            torch.testing.assert_close(each.chances, need / need.sum())
            assert abs(each.draws - draws * need.sum() / sum(map(torch.sum, needs))) <= 1


def test_measured_chances_beat_even_ones_and_strata_beat_a_draw_each():
    book = large_book(weight_spread=3)
    found, scenarios = pilot(book, CONTROL_VARIATES), book.scenarios(256, Stream(1).noise())
    even = [
        each._replace(chances=torch.full_like(each.chances, 1 / len(each.chances)))
        for each in schedules("random", found.families, found.sizes, None)
    ]
    plain = TermSum(found.book, found.families, even, torch.float32, CPU).simulated_losses(
        scenarios, 32, Stream(1).noise()
    )
    assert plain.var(dim=1).mean() > 5 * moments(tr.Subsampled(book), scenarios, 32)[1].mean()
    strata, each = (tr.Subsampled(book, method) for method in ("stratified", "none"))
    strata_cost, each_cost = (moments(p, scenarios, 8)[1].mean() * p.sample_share for p in (strata, each))
    assert each_cost > 3 * strata_cost


def test_a_sample_is_as_cheap_and_as_good_in_a_book_fifty_times_the_size():
    small, large = (tr.Subsampled(large_book(size)) for size in (200, 10_000))
    scenarios = small.scenarios(256, Stream(1).noise())
    assert small.draws == large.draws == 16
    assert 0.5 < moments(large, scenarios, 32)[1].mean() / moments(small, scenarios, 32)[1].mean() < 2
    assert 35 < small.sample_share / large.sample_share < 70


def test_a_large_book_is_the_delta_neutral_portfolio_of_its_options():
    book = large_book(pricing="auto")
    family, symbols = book.tensor_book.families[0].batch, book.model.symbols
    columns = family.assets[0], family.terms["sign"], family.terms["strike"], family.terms["expiry"], family.units
    holdings = [
        ((Call if sign > 0 else Put)(symbols[asset], strike=strike, expiry=expiry), units)
        for asset, sign, strike, expiry, units in zip(*(column.tolist() for column in columns), strict=True)
    ]
    twin, scenarios = (
        problem_of(book.model, *holdings, horizon=0.02, discount=True),
        book.scenarios(5, Stream(1).noise()),
    )
    torch.testing.assert_close(book.known_loss(scenarios), twin.known_loss(scenarios))
    assert (float(family.units.sum()), book.value) == pytest.approx((1, twin.value))
    greeks = tr.greeks(twin)
    assert max(abs(greeks["delta", symbol].estimate) for symbol in symbols) < 1e-12


@pytest.mark.parametrize(
    "estimator", [tr.Nested(inner_samples=64), tr.Regression(scenarios=2**16)], ids=lambda e: e.name
)
def test_other_estimators_count_a_subsample_as_its_share(estimator, monkeypatch):
    problem, measure, drawn = tr.Subsampled(large_book()), tr.ValueAtRisk(0.5), []
    exact = tr.estimate(large_book(pricing="auto"), measure, estimator=tr.Nested(scenarios=2**13))["var"]
    for name in ("simulated_losses", "part_losses"):
        own = getattr(problem, name)
        monkeypatch.setattr(problem, name, lambda x, n, noise, own=own: drawn.append(len(x) * n) or own(x, n, noise))
    result = tr.estimate(problem, measure, estimator=estimator, budget=1e4)
    assert 9500 < result.cost.inner_samples == math.ceil(sum(drawn) * problem.sample_share) <= 10_000
    assert_covers(result["var"], exact.estimate, slack=2 * (exact.high - exact.low) + 2 * abs(result["var"].bias or 0))


def test_a_pilot_is_kept_with_its_problem_and_no_longer():
    book = problem_of(two_assets(), Call("A", strike=90, expiry=1))
    kept = weakref.ref(pilot(book, ()))
    assert pilot(book, ()) is kept()
    del book
    gc.collect(0)
    assert kept() is None


def test_blocks_stay_on_the_device_and_never_sync():
    meta = torch.device("meta")
    for problem in (cached_book(pricing="auto"), tr.LargeBook(64, routes=ROUTES, device="cpu")):
        book = problem.tensor_book if isinstance(problem, tr.LargeBook) else tensor_book(problem)
        found = pilot(problem, CONTROL_VARIATES)
        deltas = [Deltas(terms.slopes, None, terms.is_pathwise) for terms in found.families]
        families = [
            Terms(f, book, CONTROL_VARIATES, d, torch.float32, meta) for f, d in zip(book.families, deltas, strict=True)
        ]
        both = [
            Schedule(f.batch.units < 0, torch.ones(len(f), dtype=torch.long), f.batch.units.abs(), 2)
            for f in book.families
        ]
        total = TermSum(book, families[-3:], both[-3:], torch.float32, meta)
        with OneDevice():
            losses = total.part_losses(found.scenarios[:4].to(meta), 4, Stream(1, device=meta).noise())
        assert losses.device == meta
