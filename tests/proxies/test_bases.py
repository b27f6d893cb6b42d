import pytest
import scipy.linalg
import torch

import torchrisk as tr
from tests.support import CASES, assert_covers, experiment, problem_of, sample_contract, two_assets
from torchrisk.cli import build
from torchrisk.cli.launch import compose
from torchrisk.noise import Stream
from torchrisk.proxies import Part
from torchrisk.proxies.polynomials import Monomials
from torchrisk.proxies.spline_kernel import fused_splines
from torchrisk.simulation.training_targets import training_targets


def projection_error(basis, parts, scenarios, values):
    """The share of the deviation of `values` that the basis cannot express."""
    (term,) = basis.build(parts, scenarios[:4096], 10**6).terms
    design = term.design(scenarios)[0].T
    fitted = design @ torch.linalg.lstsq(design, values[:, None], driver="gelsd").solution
    return float((fitted[:, 0] - values).std() / values.std())


def test_monomials_are_the_powers_and_products():
    values = Monomials(2, 3, 2, torch.device("cpu"))(torch.tensor([[[2.0], [3.0]]]))
    assert values.flatten().tolist() == [1, 2, 3, 4, 6, 9, 8, 27]


def test_polynomials_span_a_polynomial_of_prices_far_from_one():
    scenarios = 1e6 + 100 * Stream(1).noise().normals(2, 5000).T.double()
    x, y = (scenarios - 1e6).T
    assert projection_error(tr.Polynomials(3) + tr.CrossTerms(3), [Part((0, 1))], scenarios, x**2 * y - y**3) < 1e-9
    assert projection_error(tr.Polynomials(3) + tr.CrossTerms(2), [Part((0, 1))], scenarios, x**2 * y - y**3) > 0.2


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("put", {}),
        ("digital_call", {"expiry": 0.1005}),
        ("down_out_call", {"watch_from": 0.1}),
        ("down_in_put", {}),
        ("up_out_call", {"expiry": 0.11}),
        ("exchange", {"expiry": 0.15}),
    ],
)
def test_splines_follow_a_contracts_value_closely(name, terms):
    exact, simulated = (
        problem_of(two_assets(), sample_contract(name, **terms), horizon=0.1, pricing=pricing)
        for pricing in ("auto", "simulate")
    )
    scenarios = exact.scenarios(20_000, Stream(1).noise())
    assert projection_error(tr.Splines(), simulated.parts, scenarios, exact.known_loss(scenarios)) < 0.01


def design_of(basis, part, scenarios):
    return basis.build([part], scenarios, 10**6).terms[0].design(scenarios)[0].T


def assert_same_span(ours, theirs):
    for first, second in (ours, theirs), (theirs, ours):
        torch.testing.assert_close(
            first @ torch.linalg.lstsq(first, second, driver="gelsd").solution, second, atol=1e-7, rtol=0
        )


def test_each_basis_spans_what_it_says():
    scenarios = 100 + 8 * Stream(1).noise().normals(2, 500).T.double()
    (x, y), one = scenarios.T, torch.ones(500).double()
    part, hinge = Part((0, 1), kinks=(97.0,), spots=(100.0, 95.0)), (x - 97).relu()
    best, worst = torch.maximum(x / 100, y / 95), torch.minimum(x / 100, y / 95)
    cases = [
        (tr.Hinges([97], 2), [hinge, hinge**2, (y - 97).relu(), (y - 97).relu() ** 2]),
        (tr.Hinges(), [hinge]),
        (tr.Polynomials(1) + tr.CrossTerms(2), [x, y, x * y]),
        (tr.Ranked(tr.Polynomials(2)), [best, worst, best**2, worst**2]),
        (tr.Functions(torch.nn.Tanhshrink()) + tr.Functions(torch.log), [x, y, x.log(), y.log()]),
    ]
    for basis, functions in cases:
        assert_same_span(design_of(basis, part, scenarios), torch.stack([one, *functions], dim=1))


@pytest.mark.parametrize(
    ("name", "functions"),
    [
        ("barrier_2", 9),
        ("barrier_3", 10),
        ("ex10_2", 110),
        ("ex10e_1", 30),
        ("ex10e_2", 105),
        ("ex100_2", 600),
        ("himalayan_1", 11),
        ("himalayan_2", 26),
    ],
)
def test_the_papers_bases_have_its_sizes_with_a_constant_for_each_part(name, functions):
    problem = experiment(name.split("_")[0])
    basis, parts = (
        build.component(compose("estimate", [f"proxy={name}"]), "proxy"),
        training_targets(problem, Stream(1)),
    )
    proxy = basis.build(
        parts.parts, problem.scenarios(500, Stream(1).noise()), 10**6, by_part=False, prices=parts.prices
    )
    assert proxy.terms[0].coefficients.shape == (1, functions)


@pytest.mark.parametrize("by_part", [True, False])
def test_closed_form_prices_leave_no_bias(by_part):
    estimator = tr.Regression(proxy=tr.ClosedFormPrices(), by_part=by_part)
    result = tr.estimate(experiment("ex10"), tr.ExcessLoss(306.8763), estimator=estimator, budget=3e5)
    assert_covers(result["excess_loss"], CASES["ex10"]["excess_loss"]["306.8763"])
    assert result.details["functions"] == 20
    with pytest.raises(tr.InputError, match="needs a book with closed forms"):
        tr.estimate(experiment("himalayan"), estimator=estimator)


def test_500_collinear_functions_of_prices_far_from_one_fit_as_scipy_fits_them():
    z = Stream(1).noise().normals(51, 12_000).T.double()
    z[:, 1] = z[:, 0]
    prices, values = 1e6 + 50 * z[:, :50], 1e7 + z[:, :50].abs().sum(dim=1) + z[:, 50]
    basis = tr.Polynomials(5) + tr.Hinges([1e6], 5)
    proxy, _ = tr.train(tr.ScenarioTable([f"S{i}" for i in range(50)], prices, values), basis, validation=0.001)
    order = Stream(0).child("order").noise().normals(1, 12_000)[0].argsort(stable=True)[12:]
    powers = torch.cat([base[order, :50] ** power for base in (z, z.relu()) for power in range(1, 6)], dim=1)
    design = torch.cat([powers, torch.ones(len(order), 1)], dim=1).numpy()
    theirs = design @ scipy.linalg.lstsq(design, values[order].numpy() - 1e7, cond=1e-10)[0] + 1e7
    assert design.shape[1] == 501
    assert (proxy.predict(prices[order]) - torch.from_numpy(theirs)).abs().max() < 1e-3


def test_too_large_a_basis_is_refused():
    with pytest.raises(tr.InputError, match="3,000 is the most"):
        tr.CrossTerms(5).build([Part(tuple(range(50)))], torch.rand(9, 50), 10**6)


@pytest.mark.parametrize("factors", [2, 3, 9, 30])
def test_fused_splines_are_the_terms_own(factors):
    pilot = 100 + 10 * Stream(1).noise().normals(1000, factors + 2).double()
    parts = [Part(tuple(range(first, first + factors))) for first in range(3)]
    (term,) = tr.Splines().build(parts, pilot, 10**5).requires_grad_(False).terms
    term.coefficients.copy_(Stream(2).noise().normals(*term.coefficients.shape))
    scenarios = torch.cat([pilot, 3 * pilot[:5]])
    torch.testing.assert_close(fused_splines(term)(scenarios), term(scenarios), rtol=1e-4, atol=1e-3)
