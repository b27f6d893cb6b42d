"""A chain of short steps must end in the law that the problem draws in one."""

from itertools import pairwise

import pytest
import torch

import torchrisk as tr
from tests.simulation.test_devices import OneDevice
from tests.support import every_type, problem_of, sample_contract, two_assets
from torchrisk.noise import Stream
from torchrisk.simulation.transitions import Chain, Transition, grid

PATHS = 2**15


def path_book(model=None, **settings):
    book = [sample_contract("himalayan", expiry) for expiry in (0.08, 0.15)]
    book += [sample_contract("asian_put", expiry) for expiry in (0.07, 0.2)]
    book += [sample_contract("down_out_call", 0.06, barrier=96), sample_contract("call", 0.1)]
    book += [sample_contract("down_in_put", barrier=95, watch_from=0.02, watch_until=0.055)]
    book += [sample_contract("down_in_put", barrier=95, watch_from=0.1)]
    return problem_of(model or two_assets(), *book, horizon=0.1, valuation_samples=2**8, **settings)


def walked(chain, times, paths=PATHS):
    state = chain.state(chain.today()[:, None].repeat(1, paths))
    for step, (start, end) in enumerate(pairwise(times)):
        state = Transition(chain, start, end)(state, Stream(1, (step,), device=state.device).noise())
    return state


@pytest.mark.parametrize("steps", [1, 7])
@pytest.mark.parametrize("dynamics", [None, {"A": tr.Heston(kappa=2, theta=0.06, vol_of_vol=0.5, rho=-0.5)}])
def test_every_factor_and_payment_has_the_problems_law(steps, dynamics):
    problem = path_book(two_assets().with_dynamics(dynamics))
    chain = Chain(problem)
    state = walked(chain, grid(0.1, steps, chain.events if steps > 1 else ()))
    ours = torch.cat([chain.scenarios(state), state[len(chain.factors) :].T], dim=1)
    theirs = torch.cat(problem.scenarios_and_payments(PATHS, Stream(2).noise()), dim=1)
    for moment in (lambda x: x, lambda x: x * (x[:, :1] - 100)):
        error = ((moment(ours).var(dim=0) + moment(theirs).var(dim=0)) / PATHS).sqrt()
        assert ((moment(ours) - moment(theirs)).mean(dim=0).abs() <= 4 * error).all()


def test_states_matter_only_while_they_are_held():
    chain = Chain(path_book())
    lives = dict(zip(chain.factors, chain.lives, strict=True))
    assert lives["position_3.average"] == pytest.approx((0.07 / 6, 0.07), abs=2e-6)
    assert lives["position_7.untouched"] == (0.02, 0.1)
    assert lives["cash_paid"] == (0.06, 0.1)
    assert "position_8.untouched" not in lives


def test_29_days_in_steps_of_a_day_make_30_dates():
    assert len(grid(29 / 365, round(29 / 365 / (1 / 365)))) == 30


def test_values_today_add_up():
    problem = every_type()
    assert float(problem.position_values.sum()) == pytest.approx(problem.value)
    assert problem.position_values[0] == 100


def test_transitions_stay_on_the_device_and_never_sync():
    chain = Chain(path_book(device="meta"))
    steps = Transition(chain, 0, 0.05), Transition(chain, 0.05, 0.1)
    state, noise = chain.state(chain.today()[:, None].repeat(1, 8)), Stream(1, device=torch.device("meta")).noise()
    with OneDevice():
        assert chain.scenarios(steps[1](steps[0](state, noise), noise)).device.type == "meta"
