import pytest
import torch

import torchrisk as tr
from tests.support import problem_of, sample_contract, two_assets
from torchrisk.noise import Stream
from torchrisk.proxies import Part
from torchrisk.proxies.polynomials import Monomials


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
