"""Columns that say which leg of a swap is paid, and which way a barrier works."""

import pytest

import torchrisk as tr
from torchrisk.instruments import BermudanReceiverSwaption, Call, DownOutCall, PayerSwaption, Swap, UpInPut

SWAP = Swap("USD", fixed_rate=0.03, end=5)


def holdings(path):
    return [(item.instrument, item.units) for item in tr.read_positions(path)]


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("Pay/Rec", "swap,5,Pay", "swap,7,Rec"),
        ("side", "IRS,5,pay", "IRS,7,receive"),
        ("Direction", "swap,5,Pay Fixed", "swap,-7,Pay Floating"),
        ("Floating Leg", "swap,5,Receive", "swap,7,Pay"),
        ("P/R", "swap,5,P", "swap,7,R"),
        ("Anything", "swap,5,Payer", "swap,7,Receiver"),
        ("note", "Payer Swap,5,", "receiver_swap,7,"),
    ],
)
def test_a_swap_that_receives_fixed_is_short(write, title, first, second):
    table = f"symbol,fixed_rate,end,type,quantity,{title}\nUSD,3,5,{first}\nUSD,3,5,{second}\n"
    assert holdings(write(table)) == [(SWAP, 5), (SWAP, -7)]


def test_a_table_of_swaps_may_have_notionals_in_currencies(write):
    clean = "id,symbol,type,quantity,fixed_rate,end\nT1,USD,swap,1e7,0.04,5\nT2,EUR,swap,-5e6,0.025,10\n"
    table = "Swaps of the desk\n\nTrade ID,Product,Ccy,Notional,Fixed Rate,Maturity,Pay/Rec,Account\n"
    table += 'T1,IRS,USD,"10,000,000",4%,5Y,Pay,A1\nT2,IRS,EUR,"5,000,000",2.5%,10Y,Rec,A1\n'
    book = tr.read_positions(write(table))
    assert list(book) == list(tr.read_positions(write(clean)))
    assert book.warnings[-1].endswith("columns that were not used: 'Account'.")
    with pytest.raises(tr.InputError, match="no header"):
        tr.read_positions(write("Ccy,Notional,Fixed Rate,Maturity\nUSD,1e7,0.04,5\n"))


def test_large_and_small_caps_are_no_sides(write):
    found = holdings(write("symbol,type,quantity,Market Cap\nA,share,5,L\nB,share,7,S\n"))
    assert [quantity for _, quantity in found] == [5, 7]


def test_a_row_with_a_bad_leg_can_be_skipped(write):
    table = "symbol,type,quantity,fixed_rate,end,Pay/Rec\nUSD,swap,5,3,5,Pay\nUSD,swap,7,3,5,Both\n"
    book = tr.read_positions(write(table), skip_unpriced=True)
    assert [own.quantity for own in book] == [5]
    assert "row 3, column Pay/Rec: 'Both' is not pay or receive" in book.warnings[0]


def test_a_swaptions_leg_is_no_side(write):
    table = "symbol,type,quantity,fixed_rate,expiry,end,Pay/Rec,side\nUSD,swaption,5,0.03,1,5,Pay,Sell\n"
    table += "USD,bermudan_swaption,7,0.03,1,5,Rec,Buy\nUSD,bermudan_receiver_swaption,9,0.03,1,5,Rec,\n"
    payer, receiver = (
        own("USD", fixed_rate=0.03, expiry=1, end=5) for own in (PayerSwaption, BermudanReceiverSwaption)
    )
    assert holdings(write(table)) == [(payer, -5), (receiver, 7), (receiver, 9)]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("payer_swaption,1,Rec,", "payer and receiver"),
        ("swap,,Pay,Sell", "Sell and payer"),
        ("swap,,Recieve,", "Recieve"),
    ],
)
def test_legs_that_disagree_are_refused(write, row, words):
    with pytest.raises(tr.InputError, match=f"row 2.*{words}"):
        tr.read_positions(write(f"symbol,quantity,fixed_rate,end,type,expiry,Pay/Rec,side\nUSD,5,0.03,5,{row}\n"))


@pytest.mark.parametrize(
    ("titles", "rows"),
    [
        ("type,Barrier Type", ["call,Down-and-Out", "Put,up & in", "call,"]),
        ("type,Knock", ["barrier_call,DO", "P,UI", "call,none"]),
        ("type,right,kind2", ["barrier,C,DownOut", "Barrier Option,P,UpIn", "call,,"]),
    ],
)
def test_a_barriers_type_may_have_a_column(write, titles, rows):
    lines = [f"A,1,100,1,{level},{row}" for level, row in zip((80, 120, ""), rows, strict=True)]
    found = holdings(write("\n".join([f"symbol,quantity,strike,expiry,barrier,{titles}", *lines])))
    terms = {"strike": 100, "expiry": 1}
    assert [item for item, _ in found] == [
        DownOutCall("A", barrier=80, **terms),
        UpInPut("A", barrier=120, **terms),
        Call("A", **terms),
    ]
