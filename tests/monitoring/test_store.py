import math

import pytest
import torch

import torchrisk as tr
from benchmarks.monitor5 import THRESHOLD
from tests.simulation.test_transitions import path_book
from tests.support import DATA, experiment, problem_of, sample_contract, two_assets
from torchrisk.noise import Stream


def test_values_and_deltas_are_those_of_the_closed_forms(store):
    exact = tr.simulate_paths(experiment("monitor5", "pricing=auto"), budget=2e5, inner_samples=50, steps=6, spread=0)
    assert torch.equal(exact.states, store.states)
    assert (exact.info["inner_samples"], store.info["inner_samples"], len(store)) == (0, 200_000, 4000)
    assert store.value == pytest.approx(69.3652, abs=1e-4)
    errors = store.values - exact.values
    assert errors.mean(dim=(0, 2)).abs().max() < 0.01
    assert abs(errors.flatten(1).corrcoef()[0, 1]) < 0.3
    assert store.greek_rows == exact.greek_rows
    torch.testing.assert_close(store.greeks, exact.greeks, atol=0.08, rtol=0)


def test_losses_of_a_path_dependent_book_have_the_problems_mean():
    problem = path_book(discount=True)
    ours = tr.simulate_paths(problem, budget=2**14, inner_samples=2, steps=3, spread=0, greeks=[]).losses().mean(dim=0)
    noise = Stream(9).noise()
    theirs = problem.inner_losses(problem.scenarios(2**15, noise), 2, noise).mean(dim=1)
    assert abs(ours.mean() - theirs.mean()) < 4 * math.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    assert 0.94 < ours.std() / theirs.std() < 1.06


def test_new_sizes_equal_a_simulation_with_them():
    def stored(first, second):
        book = (sample_contract("put", 0.02), first), (sample_contract("asian_call", symbol="B"), second)
        return tr.simulate_paths(problem_of(two_assets(), *book, valuation_samples=2**19), budget=6000, steps=2)

    resized, fresh = stored(1, 0).with_quantities({"position_1": -3, "position_2": 2}), stored(-3, 2)
    torch.testing.assert_close(resized.losses(), fresh.losses())
    torch.testing.assert_close(resized.observed(-1), fresh.observed(-1))
    with pytest.raises(tr.InputError, match="unknown position 'position_3'"):
        fresh.with_quantities({"position_3": 1})


@pytest.mark.parametrize("by", ["scaling", "derivative"])
def test_perturbed_paths_are_those_simulated_from_the_perturbed_starts(store, by):
    problem = experiment("monitor5", "pricing=auto")
    direct = tr.simulate_paths(problem, budget=2e5, inner_samples=50, steps=6, spread=0.05)
    perturbed = tr.perturb(store, 0.05, by=by)
    torch.testing.assert_close(perturbed.states, direct.states)
    assert (perturbed.states[0] / store.states[0] - 1).abs().max() == pytest.approx(0.05, rel=0.01)
    error, unperturbed = ((own.losses() - direct.losses()).mean(dim=0).std() for own in (perturbed, store))
    assert error < 0.15 * unperturbed
    exact = tr.simulate_paths(problem, budget=2e5, inner_samples=50, steps=6, spread=0, derivatives=True)
    torch.testing.assert_close(tr.perturb(exact, by=by, problem=problem).losses(), direct.losses(), atol=1e-4, rtol=0)


def test_what_cannot_be_perturbed_is_refused(store):
    with pytest.raises(tr.InputError, match="spread=0"):
        tr.perturb(tr.perturb(store))
    with pytest.raises(tr.InputError, match="perturbation=direct"):
        tr.perturb(tr.simulate_paths(path_book(), budget=200, inner_samples=2, steps=1, spread=0))


def test_threads_change_nothing():
    one, two = (
        tr.simulate_paths(experiment("monitor5"), budget=5000, inner_samples=2, steps=2, engine=tr.LocalEngine(n))
        for n in (1, 2)
    )
    assert one.to_bytes()[-9000:] == two.to_bytes()[-9000:]


def test_a_store_survives_its_file_and_a_damaged_one_is_refused(store, tmp_path):
    store.save(path := tmp_path / "paths.safetensors")
    loaded = tr.PathStore.load(path)
    assert torch.equal(loaded.losses(), store.losses())
    with pytest.raises(tr.InputError, match="is a path store, not a proxy"):
        tr.load(path)
    path.write_bytes(path.read_bytes()[:-1] + b"\x7f")
    with pytest.raises(tr.InputError, match="damaged"):
        tr.PathStore.load(path)


def test_a_store_of_format_1_still_opens_and_trains():
    old = tr.PathStore.load(DATA / "monitor_format_1" / "paths.safetensors")
    assert (len(old), old.factors) == (110, ["A", "B", "B.variance", "knock.untouched", "cash_paid"])
    assert tr.train_monitor(old, 2.0, tr.Logit())[0].factors == old.factors


def test_another_book_or_market_is_refused(store):
    for override, message in [
        ("rate=0.03", "another market"),
        ("portfolio.positions.1.strike=46", "positions.1.*strike=45"),
    ]:
        with pytest.raises(tr.InputError, match=message):
            tr.train_monitor(store, THRESHOLD, problem=experiment("monitor5", override))
