import codecs
import datetime
import re
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchrisk as tr
from tests.support import DATA, shared_file
from torchrisk.instruments import AmericanPut, Call, Cash, DownOutPut, Share

CLEAN = "symbol,type,quantity,strike,expiry\nNESTLÉ,share,1500,,\nXYZ,call,-20,1234.5,2024-03-15\n"
EXPECTED = (tr.Position(Share("NESTLÉ"), 1500), tr.Position(Call("XYZ", strike=1234.5, expiry=73 / 365), -20))
EUROPEAN = CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("1500", "1.500")
SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "decomposed accent": CLEAN.replace("É", "E\u0301"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "title and gaps": "Positions, as exported\n\n" + CLEAN.replace("\nXYZ", "\n , \nXYZ") + ",,,,\n\n",
    "capitals and spaces": CLEAN.replace("symbol,type", " Symbol , TYPE").replace("call", " Call "),
    "decimal comma": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN.replace("1.234", "1\u00a0234"),
    "accounting": CLEAN.replace("-20", "(20)").replace("1234.5", '"$1,234.50"').replace("1500", '"1,500"'),
    "other minus signs": CLEAN.replace("-20", "\u221220").replace("1500", "+1.5e3"),
    "zeros for unused terms": CLEAN.replace("1500,,", "1500,0,n/a"),
    **{
        date: CLEAN.replace("2024-03-15", date)
        for date in ("15/03/2024", "3/15/24", "15.03.2024", "15 Mar 2024", '"March 15, 2024"', "20240315", "45366")
    },
    **{
        date: CLEAN.replace("2024-03-15", date)
        for date in ("15-MAR-24", "15. März 2024", "15 de marzo de 2024", "Fri Mar 15th 2024", "2024年3月15日")
    },
    "currency codes": CLEAN.replace("1234.5", "USD 1234.50"),
    "text for a spreadsheet": CLEAN.replace("1500", '="1500"'),
    "other names": CLEAN.replace("symbol,type,quantity,strike,expiry", "Ticker,Product,Qty,Strike Price ($),Maturity"),
    "other types": CLEAN.replace("share", "Stock").replace("call", "C"),
    "sides": "symbol,type,position,qty,strike,expiry\nNESTLÉ,share,Long,1500,,\nXYZ,call,Short,20,1234.5,0.2\n",
    "header again": CLEAN.replace("\nXYZ", "\nsymbol,type,quantity,strike,expiry\nXYZ"),
    "time of day": CLEAN.replace("2024-03-15", "2024-03-15 00:00:00+09:00"),
    "years": CLEAN.replace("2024-03-15", "0.2"),
}


@pytest.fixture
def read(write):
    return lambda content, **settings: tr.read_positions(write(content, "book.csv"), asof="2024-01-02", **settings)


@pytest.mark.parametrize("content", [CLEAN, *SAME.values()], ids=["clean", *SAME])
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    book = read(content)
    assert book.positions == EXPECTED
    assert not book.warnings


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "cp1252"),
        (CLEAN + "Total,,1480,,\n", "row 4 was taken for a total"),
        (CLEAN.replace("\nXYZ", "\nEquities total,,1500,,\nXYZ"), "row 3 was taken for a total"),
        (CLEAN + '\n"These figures are not advice, and may be late."\n', "row 5 was taken for a note"),
        (CLEAN + "OLD,bond,0,,\n", "row 4 was found to hold nothing"),
        (CLEAN.replace("1500,,", "1500"), "end early"),
        (CLEAN.replace("1500,,", "1500,99,"), "strike does not apply to the type in row 2"),
        (CLEAN.replace("\n", ",100\n").replace("expiry,100", "expiry,multipler"), "Did you mean 'multiplier'"),
    ],
)
def test_what_is_guessed_or_left_out_is_said(read, content, warning):
    book = read(content)
    assert book.positions == EXPECTED
    assert len(book.warnings) == 1
    assert warning in book.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("call", "cal", "row 3, column type: unknown type 'cal'. Did you mean 'call'"),
        ("1234.5", "", "row 3: type 'call' needs a value for strike"),
        ("1234.5", "-5", "row 3: strike must be above zero"),
        ("1234.5", "NaN", "row 3, column strike: 'NaN' is not a number"),
        ("1234.5", "1e999", "not a number"),
        ("-20", "--20", "not a number"),
        ("-20", "", "needs a value for quantity"),
        ("XYZ", "", "needs a value for symbol"),
        ("2024-03-15", "2023-12-29", "row 3, column expiry: 2023-12-29 is in the past"),
        ("2024-03-15", "-0.1", "row 3: expiry -0.1 is in the past"),
        ("2024-03-15", "2024-02-30", "not a date"),
        ("2024-03-15", "March 2024", "not a date"),
        ("2024-03-15", "2025", "2025 years"),
        ("2024-03-15", "03/04/2024", "dayfirst=true"),
        ("1234.5", '"1,234"', "decimal=point"),
        ("1234.5", "1,234.5", "row 3 has 6 cells under 5 columns"),
        ("NESTLÉ", '"NESTLÉ', "quotation marks"),
        ("quantity", "amount", "+columns.quantity=NAME"),
        ("call", "option", "row 3, column type: nothing says whether this is a call or a put"),
        ("XYZ", "XYZ240315P1234.5", "the symbol is a put's"),
        ("XYZ", "XYZ240315C1234", "row 3, column strike: the option's symbol has another strike"),
        ("XYZ", "XYZ241315C1234.5", "no such expiry date"),
        ("strike", "Type", "2 columns named 'type'"),
        (CLEAN, "", "is empty"),
        (CLEAN, "symbol,type,quantity\n", "no rows"),
        (CLEAN, "PK\x03\x04", "Save it again as xlsx or CSV"),
    ],
)
def test_a_fault_is_refused_by_file_row_and_column(read, old, new, message):
    with pytest.raises(tr.InputError, match=r"book\.csv") as caught:
        read(CLEAN.replace(old, new))
    assert message in str(caught.value)


def test_settings_decide_what_is_ambiguous(read):
    content = CLEAN.replace("1234.5", '"1,234"').replace("2024-03-15", "03/04/2024").replace("NESTLÉ", "СБЕР")
    share, call = (
        p.instrument for p in read(content.encode("cp1251"), decimal="comma", dayfirst=True, encoding="cp1251")
    )
    assert (share.symbol, call.strike, call.expiry) == ("СБЕР", 1.234, 92 / 365)
    _, call = (p.instrument for p in read(content, decimal="point", dayfirst=False))
    assert (call.strike, call.expiry) == (1234, 62 / 365)


def test_all_faulty_rows_are_listed_at_once(read):
    with pytest.raises(tr.InputError, match=r"(?s)2 rows cannot be priced.*row 2.*row 3"):
        read(CLEAN.replace("share", "bond").replace("-20", "x"))


def test_a_ticker_named_total_is_a_position(read):
    assert read(CLEAN + "TOTAL,share,5,,\n").symbols[-1] == "TOTAL"


def test_windows_multipliers_and_cash(read):
    header = "id,symbol,type,quantity,strike,barrier,expiry,watch_from,multiplier\n"
    option, cash = read(header + "=1+1,A,Down-Out Put,2,100,90,0.5,2024-03-15,100\n,,cash,7,,,,,\n")
    assert option == tr.Position(
        DownOutPut("A", strike=100, barrier=90, expiry=0.5, watch_from=0.2), 2, multiplier=100, id="=1+1"
    )
    assert cash == tr.Position(Cash(), 7)


def test_own_types_read_their_arguments_from_columns(read):
    @dataclass(frozen=True)
    class Power(tr.Instrument):
        power: int
        style: str = "plain"

    book = read("symbol,type,quantity,expiry,power,style\nA,power,1,21d,2,capped\n", instruments={"power": Power})
    assert book.positions[0].instrument == Power("A", 2, "capped", expiry=1 / 12)


def test_dates_count_from_today_by_default(write):
    expiry = datetime.date.today() + datetime.timedelta(73)
    book = tr.read_positions(write(CLEAN.replace("2024-03-15", str(expiry))))
    assert book.positions[1].instrument.expiry == (expiry - book.asof).days / 365 == pytest.approx(0.2, abs=0.003)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_amount_reads_back_in_any_convention(read, cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert read(f"symbol;type;quantity\nA;share;{text}\n").positions[0].quantity == cents / 100


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(st.integers(0, len(CLEAN)), st.text(',;"\n\0|.-(%e9 ', max_size=4))
def test_a_damaged_file_is_read_whole_or_refused(read, place, damage):
    try:
        assert len(read(CLEAN[:place] + damage + CLEAN[place:])) == 2
    except tr.InputError as error:
        assert "book.csv" in str(error)  # noqa: PT017


def test_the_large_book_is_read_whole():
    book = tr.read_positions(DATA / "book.csv", asof="2022-12-28")
    assert (len(book), len(book.symbols), book.warnings) == (73, 20, ())


@pytest.mark.parametrize(
    "symbol",
    [
        "XYZ   260619P00010500",
        "XYZ260619P00010500",
        "XYZ JUN2026 10.5 P [XYZ   260619P00010500 100]",
        "O:XYZ260619P00010500",
        "-XYZ260619P10.5",
        ".xyz260619p10.5",
        "XYZ_061926P10.5",
        "XYZ 06/19/2026 10.50 P",
        "XYZ 6/19/2026 Put $10.50",
        "XYZ 19JUN26 10.5 P",
        "XYZ Jun 19 '26 $10.50 Put",
        "XYZ US 06/19/26 P10.5 Equity",
    ],
)
def test_a_listed_option_is_read_from_its_symbol(read, symbol):
    (position,) = read(f"Symbol,Qty\n{symbol},-3\n", dayfirst=True)
    assert (position.instrument, position.units) == (AmericanPut("XYZ", strike=10.5, expiry=899 / 365), -300)


def test_columns_complete_a_listed_option(read):
    mini, plain = read(
        "symbol,underlying,sectype,right,strike,expiry,position,multiplier\n"
        "SPXW  240315C04000000,SPX,OPT,C,4000,20240315,1,10\nx,XYZ,OPT,P,9,20240315,2,100\n"
    )
    assert (mini.instrument, mini.units) == (Call("SPX", strike=4000, expiry=0.2), 10)
    assert (plain.instrument, plain.units) == (AmericanPut("XYZ", strike=9, expiry=0.2), 200)


def test_a_style_makes_an_option_american(read):
    content = "symbol,quantity,style\nXYZ240315P10,1,\nXYZ240315P10,1,European\nXYZ240315C10,1,A\n"
    for setting, first in (("european", "Put"), ("american", "AmericanPut")):
        book = read(content, listed_style=setting)
        assert [type(item.instrument).__name__ for item in book] == [first, "Put", "AmericanCall"]


def test_an_accounts_type_is_not_taken_for_cash(read):
    book = read(
        "Account Number,Symbol,Quantity,Last Price,Current Value,Type\n1,SPAXX**,,,$7,Cash\n1,A,2,$5,$10,Cash\n"
    )
    assert [(type(item.instrument), item.units) for item in book] == [(Cash, 7), (Share, 2)]
    with pytest.raises(tr.InputError, match="cash has a price of 1"):
        read("Symbol,Quantity,Price,Type\nA,2,5,Cash\n")


def test_a_users_own_titles_name_the_columns(read):
    content = CLEAN.replace("symbol,type,quantity", "Titel,Art,Nominal")
    assert read(content, columns={"symbol": "titel", "type": "Art", "quantity": "Nominal"}).positions == EXPECTED


def test_a_side_that_contradicts_the_sign_is_refused(read):
    with pytest.raises(tr.InputError, match="row 2, column side: the side is long, but the quantity negative"):
        read("symbol,side,quantity\nA,buy,-1\n")


def test_several_currencies_are_warned_of(read):
    assert "EUR, USD" in read("symbol,type,quantity,ccy\nA,share,1,USD\nB,share,1,eur\n").warnings[0]


def test_every_unpriced_row_is_named_whether_refused_or_skipped(read):
    content = CLEAN + "".join(f"B{row},bond,1,,\nS{row},share,1,,\n" for row in range(150))
    with pytest.raises(tr.InputError, match=r"(?s)300 rows cannot be priced.*skip_unpriced=true") as caught:
        read(content, symbols=["nestlé", "XYZ"])
    book = read(content, symbols=["nestlé", "XYZ"], skip_unpriced=True)
    assert book.positions == EXPECTED
    for text in (str(caught.value), " ".join(book.warnings)):
        assert {*map(str, range(4, 304))} <= {*re.findall(r"(?:rows?|,) (\d+)", text)}


def test_what_is_ambiguous_is_never_skipped(read):
    with pytest.raises(tr.InputError, match="dayfirst"):
        read(CLEAN.replace("2024-03-15", "03/04/2024"), skip_unpriced=True)


def test_a_brokers_export_is_read_with_its_bill():
    held = [item for item in tr.read_positions(shared_file("broker_positions.csv")) if item.units]
    kinds = [(Share, 36.8179), (Share, 48.2304), (tr.instruments.Bill, 10_000), (Cash, 500.21)]
    assert [(type(item.instrument), item.units) for item in held] == kinds
    assert (str(held[2].instrument.end), held[2].instrument.price) == ("2019-02-05", 99.79721)
