from dataclasses import dataclass

import pytest

import torchrisk as tr
from tests.support import assert_covers, price, problem_of, two_assets
from torchrisk.instruments import AsianCall, Call


@dataclass(frozen=True)
class PlainAsian(tr.Instrument):
    strike: float

    def dates(self):
        return [self.expiry * step / 4 for step in range(1, 5)]

    def payoff(self, path):
        return (path.prices.mean(dim=0) - self.strike).relu()


class Outperformance(tr.Instrument):
    def dates(self):
        return (self.expiry / 2, self.expiry)

    def payoff(self, path):
        return path.prices[0] - path.leg(1).prices[0]


def test_an_own_path_dependent_class_gets_its_history_without_asking():
    results = []
    for contract in (PlainAsian("A", 101, expiry=1), AsianCall("A", strike=101, expiry=1, fixings=4)):
        results.append(tr.estimate(problem_of(two_assets(), (contract, -1), horizon=0.6), budget=2e5))
    assert results[0].value == pytest.approx(results[1].value)
    assert_covers(results[0]["es"], results[1]["es"].estimate, widths=3)


def test_each_leg_gets_its_own_history():
    model = two_assets(vol=0, drift=[0.2, -0.2], rate=0, dividend=0)
    result = tr.estimate(problem_of(model, Outperformance("A|B", expiry=1), horizon=0.7), tr.MeanLoss(), budget=1e4)
    assert result["mean_loss"].estimate == pytest.approx(10 - (100 * 1.10517092 - 90 / 1.10517092))


def test_unbatched_terms_stay_apart():
    contracts = [PlainAsian("A", strike, expiry=1) for strike in (90, 110)]
    total = sum(price(contract, two_assets()) for contract in contracts)
    assert problem_of(two_assets(), *contracts).value == pytest.approx(total)


def test_a_subclass_with_a_new_payoff_does_not_inherit_the_closed_form():
    class DoubleCall(Call):
        def payoff(self, path):
            return 2 * super().payoff(path)

    terms = {"strike": 100, "expiry": 1}
    assert price(DoubleCall("A", **terms), two_assets()) == pytest.approx(
        2 * price(Call("A", **terms), two_assets()), rel=1e-4
    )


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({}, tr.InputError, "must define payoff"),
        ({"payoff": lambda self, path: path.prices}, tr.InputError, "payoff must return a tensor"),
        ({"payoff": lambda self, path: path.final, "dates": lambda self: (2, 1)}, tr.InputError, "dates must rise"),
        ({"payoff": lambda self, path: (path.final - 100).log()}, tr.SimulationError, "NaN"),
    ],
)
def test_a_faulty_class_is_named(methods, error, message):
    with pytest.raises(error, match=message):
        problem_of(two_assets(), type("Faulty", (tr.Instrument,), methods)("A", expiry=1))


@dataclass(frozen=True)
class NoTouch(tr.Instrument):
    barrier: float

    def payoff(self, path):
        return path.survival(self.barrier, 1, 0.0, None) * (1 if path.state is None else path.state[0])


class RememberingNoTouch(NoTouch):
    def state_names(self, time):
        return ("untouched",) if time else ()

    def carry(self, path):
        return path.survival(self.barrier, 1, 0.0, None)[None]


@dataclass(frozen=True)
class ResetCorridor(tr.Instrument):
    """Its second barrier is set by the first date's price, and watched from then on."""

    def dates(self):
        return (0.1, self.expiry)

    def payoff(self, path):
        above = path.leg(1).survival(1.1 * path.leg(1).prices[0], -1, 0.1, None)
        return path.survival(0.9 * path.initial, 1, 0.0, None) * above * path.prices[0]


@pytest.mark.parametrize(
    ("contract", "states"),
    [
        (RememberingNoTouch("A", 90, expiry=0.5), ["untouched"]),
        (NoTouch("A", 90, expiry=0.5), ["untouched"]),
        (ResetCorridor("A|B", expiry=0.5), ["untouched_1", "untouched_2", "A_at_date_1", "B_at_date_1"]),
    ],
)
def test_an_own_barrier_sees_the_touches_before_the_horizon(contract, states):
    model = two_assets(rate=0, dividend=0, correlation=0)
    problem = problem_of(model, contract, horizon=0.25)
    assert [name.partition(".")[2] for name in problem.factor_names if "." in name] == states
    assert_covers(tr.estimate(problem, tr.MeanLoss(), budget=1e5)["mean_loss"], 0.0, slack=3 * problem.value_error)
    assert problem.warnings == []
    assert tr.estimate(problem_of(model, NoTouch("A", 90, expiry=0.1), horizon=0.25), budget=1e4)["var"].estimate > 0
