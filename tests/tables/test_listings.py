"""What a listed option's root says of it."""

import pytest

import torchrisk as tr
from torchrisk.instruments import AmericanPut, Put

SYMBOLS = ["AAPL", "BRK.B", "^GSPC", "NDX", "RUT", "SPY", "OEX"]


def read(write, root, more="", **settings):
    path = write(f"symbol,type,quantity,multiplier,settlement\n{root}260619P00100000,option,1,{more or ','}\n")
    return tr.read_positions(path, **{"asof": "2026-01-02", "symbols": SYMBOLS} | settings)


@pytest.mark.parametrize(
    ("root", "symbol", "kind", "settlement"),
    [
        ("AAPL", "AAPL", AmericanPut, "physical"),
        ("SPY", "SPY", AmericanPut, "physical"),
        ("BRKB", "BRK.B", AmericanPut, "physical"),
        ("SPX", "^GSPC", Put, "cash"),
        ("SPXW", "^GSPC", Put, "cash"),
        ("NDXP", "NDX", Put, "cash"),
        ("RUTW", "RUT", Put, "cash"),
        ("OEX", "OEX", AmericanPut, "cash"),
    ],
)
@pytest.mark.parametrize("settings", [{}, {"listed_style": "american"}])
def test_a_root_gives_the_underlying_style_and_settlement(write, root, symbol, kind, settlement, settings):
    (position,) = read(write, root, **settings)
    assert position.instrument == kind(symbol, strike=100, expiry=168 / 365, settlement=settlement)
    assert position.multiplier == 100


def test_a_row_comes_before_a_key_and_a_key_before_the_convention(write):
    cases = [("AAPL", "", "cash"), ("AAPL", ",physical", "cash"), ("AAPL", ",Cash", None), ("SPX", "", "physical")]
    books = [read(write, root, more, settlement=key) for root, more, key in cases]
    assert [book.positions[0].instrument.settlement for book in books] == ["cash", "physical", "cash", "cash"]
    with pytest.raises(tr.InputError, match="column settlement: 'maybe' is not"):
        read(write, "AAPL", ",maybe")


@pytest.mark.parametrize(
    ("root", "more", "strike", "multiplier", "words"),
    [("XSP", "", 1000, 10, "10 times"), ("AAPL7", "", 100, 10, "minis"), ("AAPL1", "150,", 100, 150, "adjusted")],
)
def test_a_root_that_is_not_standard_is_named(write, root, more, strike, multiplier, words):
    book = read(write, root, more)
    assert (book.positions[0].instrument.strike, book.positions[0].multiplier) == (strike, multiplier)
    assert any(words in warning and root in warning for warning in book.warnings)


@pytest.mark.parametrize("more", ["", ",physical"])
def test_an_adjusted_root_with_no_terms_is_refused(write, more):
    with pytest.raises(tr.InputError, match="AAPL1 is an adjusted contract"):
        read(write, "AAPL1", more)
