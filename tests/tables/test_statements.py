"""Statements as brokers lay them out. All are made up."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchrisk as tr
from torchrisk.instruments import AmericanCall, Call, Cash, Share
from torchrisk.tables import delimited, terms

CALL = AmericanCall("AAA", strike=110, expiry=77 / 365)
BOOK = [(Share("AAA"), 100), (CALL, -200)]
OPEN = "Open Positions,Header,DataDiscriminator,Asset Category,Symbol,Quantity,Mult,Close Price,Value\n"
TRADES = "Trades,Header,DataDiscriminator,Asset Category,Symbol,Date/Time,Quantity,T. Price,Proceeds,Comm/Fee,Code\n"
TRADE = 'Trades,Data,Order,Stocks,AAA,"2025-12-15, 10:00:00",10,95,-950,-1,O\n'
HELD = (
    "Open Positions,Data,Summary,Stocks,AAA,100,1,100,10000\nOpen Positions,Data,Lot,Stocks,AAA,60,,100,6000\n"
    "Open Positions,Data,Lot,Stocks,AAA,40,,100,4000\nOpen Positions,Total,,Stocks,,,,,10000\n"
    f"{OPEN}Open Positions,Data,Summary,Equity and Index Options,AAA 20MAR26 110 C,-2,100,4.1,-820\n"
    "Open Positions,Total,,Equity and Index Options,,,,,-820\n"
)
OPTION = "AAA260320C110"
STATEMENTS = {
    "lots under a label": OPEN + HELD,
    "trades after": OPEN + HELD + TRADES + TRADE,
    "pages of trades before": "Statement,Header,Field Name,Field Value\n" + TRADES + TRADE * 80 + OPEN + HELD,
    "pages of cash before": "Cash,Header,Date,Amount\n" + "Cash,Data,2025-01-02,5\n" * 80 + OPEN + HELD,
    "a table of each kind": "Trade History\nExec Time,Side,Qty,Symbol,Price\n1/2/26 9:30,BUY,+5,AAA,99\n\n"
    'Equities\nSymbol,Description,Qty,Mark,Mark Value\nAAA,AAA INC,+100,100.00,"$10,000.00"\n'
    ',OVERALL TOTALS,,,"$10,000.00"\n\nOptions\nSymbol,Option Code,Exp,Strike,Type,Qty,Mark\n'
    f"AAA,{OPTION},20 MAR 26,110,CALL,-2,4.10\n\nProfits and Losses\nSymbol,Description,P/L Open\nAAA,AAA INC,$5\n",
    "transactions with no title": f"Account Number,Symbol,Shares,Share Price,Total Value,\n1,AAA,100,100,10000,\n"
    f"1,{OPTION},-2,4.1,-820,\n\nAccount Number,Trade Date,Transaction Type,Symbol,Shares,Share Price,Net Amount\n"
    "1,2025-11-03,Buy,BBB,5,170,-850\n",
    "accounts under their names": "Individual ...123\nSymbol,Qty (Quantity),Mkt Val (Market Value)\nAAA,100,$10000\n"
    f"Account Total,--,$10000\n\nRoth ...456\nSymbol,Qty (Quantity),Mkt Val (Market Value)\n{OPTION},-2,-$820\n"
    "Account Total,--,-$820\n",
    "a summary before, and a footer": "Account Summary\nAccount,Net Account Value,Total Gain $\nMine,9180,3\n\n"
    "Symbol,Last Price $,Qty #,Value $\nAAA,100,100,10000\n03/15/2021,100,70,7000\n04/15/2022,100,30,3000\n"
    "AAA Mar 20 '26 $110 Call,4.10,-2,-820\nTOTAL,,,9180\n\nGenerated at Jan 2, 2026 03:37 PM ET\n",
    "pending, in the total": f"Symbol,Quantity,Current Value\nAAA,100,10000\n-{OPTION},-2,-820\nPending Activity,,12\n"
    'Total,,9192\n\n"Date downloaded Jan-02-2026 5:00 p.m ET"\n',
    "options under their underlying": "Instrument,Qty,Days,Mark\nAAA,,,\nAAA INC COM,+100,,100\n"
    '100 (Weeklys) 20 MAR 26 110 CALL,-2,77,4.10\nSubtotals:,,,\n\nAVAILABLE DOLLARS,"$5,000.00"\n',
    "options under their shares": "Instrument,Qty\nAAA,100\n20 MAR 26 110 CALL,-2\n",
    "an option in its description": "Symbol,Description,Quantity\nAAA,AAA INC,100\n"
    "AAA,CALL AAA INC $110 EXP 03/20/26,-2\n",
    "lots with dates": f"Symbol,Acquired,Quantity\nAAA,Various,100\n"
    f"AAA,2024-01-02,60\nAAA,2024-05-02,40\n{OPTION},,-2\n",
    "lots with no symbol": f"Symbol,Quantity\nAAA,100\n,60\n,40\n{OPTION},-2\n",
    "lots that a total shows": f"Symbol,Quantity,Value\nAAA,60,6000\nAAA,40,4000\nAAA,100,10000\n{OPTION},-2,-820\n"
    "Total,,9180\n",
    "a total with no label": f"Symbol,Quantity,Value\nAAA,100,10000\n{OPTION},-2,-820\n,,9180\n",
    "short by a heading": f"Symbol,Quantity\nLong positions,\nAAA,100\nShort positions,\n{OPTION},2\n",
    "short by a title": f"Long\nSymbol,Quantity\nAAA,100\n\nShort positions\nSymbol,Quantity\n{OPTION},2\n",
    "short by its value": f"Symbol,Quantity,Market Value\nAAA,100,10000\n{OPTION},2,-820\n",
    "short by an action": f"Symbol,Action,Quantity\nAAA,Bought,100\n{OPTION},Sold,2\n",
    "short by any column": f"Symbol,Book,Quantity\nAAA,Long,100\n{OPTION},Short,2\n",
    "short by the account's type": f"Symbol,Type,Quantity\nAAA,Margin,100\n{OPTION},Short,2\n",
    "short in a column": f"Symbol,Long Qty,Short Qty\nAAA,100,\n{OPTION},,2\n",
    "a holding period is no side": f"Symbol,Term,Quantity\nAAA,Short,100\n{OPTION},Long,-2\n",
    "closed trades": f"Symbol,Status,Quantity\nAAA,Open,100\nBBB,Cancelled,7\n{OPTION},Open,-2\n",
    "daily snapshots": f"ReportDate,Symbol,Quantity\n20251231,AAA,90\n20260102,AAA,100\n20260102,{OPTION},-2\n",
    "thousands": f"Symbol,Quantity (000s)\nAAA,0.1\n{OPTION},-0.002\n",
    "a name of one word": "Instrument,Qty\nAAA,\nACME,100\n100 20 MAR 26 110 CALL,-2\n",
    "notes in a table": OPEN + HELD + "Open Positions,Notes,Prices are closes\n",
    "a summary that says total": f"Symbol,Lot,Quantity\nAAA,Total,100\nAAA,1,100\n{OPTION},,-2\n",
    "a summary that says position": f"Symbol,Row,Quantity\nAAA,Position,100\nAAA,Tax Lot,100\n{OPTION},Position,-2\n",
    "a symbol's total": f"Symbol,Type,Quantity\nAAA,Stock,100\nAAA Total,Stock,100\n{OPTION},Option,-2\n",
    "a table with no gap": f"Symbol,Type,Quantity\nAAA,Stock,100\n{OPTION},Option,-2\n"
    "Date,Description,Amount\n1/2/26,Fee,3\n",
    "a summary under it": f"Symbol,Quantity\nAAA,100\n{OPTION},-2\n\nAccount Summary\nNet Liquidating Value,9180\n",
    "pending in capitals": f"Symbol,Quantity,Value\nAAA,100,\n{OPTION},-2,\nPENDING ACTIVITY,,12\n",
    "short by a flag": f"Symbol,Quantity,Short\nAAA,100,N\n{OPTION},2,Y\n",
    "short by a letter": f"Symbol,Quantity,Pos Side\nAAA,100,L\n{OPTION},2,S\n",
    "short by an order's words": f"Symbol,Side,Quantity\nAAA,Buy,100\n{OPTION},Sell to Open,2\n",
    "short by letters under any title": f"Symbol,Quantity,K/V\nAAA,100,B\n{OPTION},2,S\n",
    "short in German": f"Symbol,Quantity,Richtung\nAAA,100,Kauf\n{OPTION},2,Verkauf\n",
    "short by a sign": f"Symbol,Quantity,Sign\nAAA,100,+1\n{OPTION},2,-1\n",
    "an amount beside a value": "Symbol,Type,Amount,Price,Value\nAAA,Stock,100,100,10000\n"
    f"{OPTION},Option,-2,4.1,-820\n",
    "a broker's own code": "Symbol,Security Description,Quantity\nAAA,AAA INC,100\n"
    "AAA#C2026C110000,CALL AAA 110.00 EXP 03-20-26,(2)\n",
    "shares for contracts": f"Symbol,Quantity,Price,Value\nAAA,100,100,10000\n{OPTION},-200,4.1,-820\n",
}


@pytest.fixture
def read(write):
    return lambda content, **more: tr.read_positions(write(content, "book.csv"), asof="2026-01-02", **more)


def holdings(book):
    return [(item.instrument, item.units) for item in book]


@pytest.mark.parametrize("content", STATEMENTS.values(), ids=STATEMENTS)
def test_a_statement_reads_like_the_clean_book(read, content):
    book = read(content, symbols=["AAA", "BBB"])
    assert holdings(book) == BOOK
    assert not [text for text in book.warnings if "add up" in text]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (OPEN + HELD + TRADES + TRADE, "not of holdings were left out: Trades in rows 9 to 10"),
        (STATEMENTS["pending, in the total"], "row 4 was taken for pending or accrued amounts, 12.00"),
        (STATEMENTS["short by any column"], "'Book' was read as each row's side"),
        (OPEN + HELD.replace(",60,", ",50,"), "the lots do not add up to their summary in row 2"),
        (
            "Symbol,Quantity,Value\nAAA,1,100\nBBB,1,50\nTotal,,450\n",
            "the total is 450.00, but the rows add up to 150.00",
        ),
        ("Symbol,Quantity\nAAA,100\nAAA,60\nAAA,40\n", "it counts twice"),
        ("Symbol,Quantity\nAAA,5\n\nSymbol,Quantity,Mark\nAAA,5,100\n", "an earlier table has the same positions"),
        ("Symbol,Quantity,CurrencyPrimary\nAAA,1,USD\nBBB,1,EUR\n", "is in EUR, USD"),
        ("Symbol,Quantity,Price\nAAA,1,$5\nBBB,1,£7\n", "is in GBP, USD"),
        (f"Symbol,Name,Quantity\n{OPTION},AAA MAR 20 2026 $115 CALL,1\n", "gives another type, strike or expiry"),
        ("Symbol,Name,Quantity\nES,E-mini March future,1\n", "of something else than the share"),
        ("symbol,type,quantity,unit,strike,expiry\nAAA,put,1,contracts,9,1\n", "are on one share each"),
        ("symbol,type,quantity,strike,expiry,fixings,average\nAAA,asian_put,1,9,1,4,8.5\n", "'average' may change"),
        ("Symbol,Quantity,Value\nAAA,1,100\n\nNet Account Value,,250\n", "the total is 250.00"),
        ("Symbol,Name,Quantity\nAAA,AAA INC 110 CALL,1\n", "of something else than the share"),
        ("Symbol,Name,Type,Quantity,Strike,Expiry\nAAA,AAA put,call,1,9,1\n", "of something else than the call"),
        ('Symbol,Quantity,Value\nAAA,1,"10,000"\n', "market value in row 2 is no clear number"),
        ("symbol,type,quantity,strike,expiry,Knock-Out\nAAA,put,1,100,1,80\n", "'Knock-Out' may change"),
        ("symbol,type,quantity,fixed_rate,end,Spread (bp)\nUSD,swap,1,0.03,5,25\n", "'Spread (bp)' may change"),
        ("symbol,type,quantity,coupon,end,Leg\nUSD,bond,1,0.03,5,Pay\n", "that word in row 2 was not used"),
        ("symbol,type,quantity,strike,expiry\nAAA,put,1,100,30\n", "up to 30 years in row 2"),
    ],
)
def test_what_does_not_fit_is_said(read, content, words):
    assert words in " ".join(read(content).warnings)


@pytest.mark.parametrize(
    "content",
    [
        "symbol,type,quantity,strike,expiry\nAAA,put,1,100,2\n",
        "symbol,type,quantity,strike,expiry (years)\nAAA,put,1,100,30\n",
        "Symbol,Type,Name,Quantity\nQYLD,ETF,NASDAQ 100 COVERED CALL ETF,1\n",
        "Symbol,Type,Quantity\nAAA,Stock,5\nAAA,Stock,5\n",
    ],
)
def test_an_ordinary_row_gets_no_warning(read, content):
    assert read(content).warnings == ()


@pytest.mark.parametrize("title", ["Last Price $", "Close Price", "MarkPrice", "Share Price", "Price (USD)", "Mid"])
def test_the_usual_names_of_a_mark(read, title):
    assert read(f"Symbol,Qty,{title},Price Change $\n{OPTION},1,4.10,0.5\n").positions[0].price == 4.1


def test_cash_by_its_name_and_a_ticker_named_cash(read):
    content = "Symbol,Last Price $,Quantity,Value $\nCASH,,,500\nVMFXX,1,70,70\nFCASH**,,,3\nCASH,60,2,120\n"
    expected = [(Cash("CASH"), 500), (Cash("VMFXX"), 70), (Cash("FCASH**"), 3), (Share("CASH"), 2)]
    assert holdings(read(content, symbols=["CASH"])) == expected


@pytest.mark.parametrize(
    ("columns", "cells", "terms", "size", "price"),
    [
        ("days", "73", {}, 1, None),
        ("expiry,dte", "73,73", {}, 1, None),
        ("expiry,price,value", "0.2,4,800", {}, 100, 4),
        ("expiry,multiplier,value", "0.2,100,800", {}, 100, 4),
        ("expiry,iv", "0.2,25.5", {"implied_vol": 0.255}, 1, None),
        ("expiry,iv", "0.2,0", {}, 1, None),
        ("expiry,vol", "0.2,2", {}, 1, None),
        ("expiry,vol", "0.2,1.2K", {}, 1, None),
        ("expiry,vol,price", "0.2,40,4", {}, 1, 4),
    ],
)
def test_the_file_settles_a_unit(read, columns, cells, terms, size, price):
    (position,) = read(f"symbol,type,quantity,strike,{columns}\nAAA,call,2,110,{cells}\n")
    assert position == tr.Position(Call("AAA", strike=110, expiry=0.2, **terms), 2, multiplier=size, price=price)


def test_an_options_symbol_settles_its_date(read):
    (position,) = read("Symbol,Exp Date,Quantity\nAAA260306C110,03/06/2026,1\n")
    assert position.instrument.expiry == 63 / 365


def test_a_lot_with_no_summary_of_its_own_is_kept(read):
    rows = "AAA,call,110,0.2,-2,SUMMARY\nAAA,call,110,0.2,-2,LOT\nAAA,call,120,0.2,5,LOT\n"
    assert [item.units for item in read("Symbol,Type,Strike,Expiry,Quantity,Level\n" + rows)] == [-2, 5]


def test_a_price_for_a_whole_contract(read):
    assert read(f"Symbol,Quantity,Price,Value\n{OPTION},-2,410,-820\n").positions[0].price == 4.1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("symbol,type,quantity,strike,expiry,vol\nAAA,call,1,110,0.2,40\n", "could be volume, or a vol in percent"),
        ("Symbol,Quantity\nAAA,100\n,60\n,30\n", "needs a value for symbol"),
        ("Symbol,Quantity\nAAA,100\nBBB,\nccc,5\n", "row 3: type 'share' needs a value for quantity"),
        ("Symbol,Name,Quantity\nAAA,A,1\n\nVTI,Total Stock Shares,n/a\nCCC,C,5\n", "row 4"),
    ],
)
def test_a_row_in_doubt_is_refused_and_not_dropped(read, content, message):
    with pytest.raises(tr.InputError, match=message):
        read(content)


ROW = st.tuples(
    st.sampled_from(["A", "B", "A|B", ""]),
    st.sampled_from(["call", "down_out_put"]),
    st.sampled_from(["1", "-2.5", "0"]),
    st.sampled_from(["100", "90.5", "80", "70", "60", "50", "-1"]),
    st.sampled_from(["0.5", "1", "2026-06-19", "21d", "0.25"]),
    st.sampled_from(["0.2", "0.3", "0.4", "11"]),
    st.just("40,0.25"),
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(ROW, max_size=3), st.integers(0, 99))
def test_rows_read_together_are_those_read_one_by_one(read, monkeypatch, odd, shift):
    usual = [
        f"A,{kind},1,{60 + (row + shift) % 7},{1 + row % 3},0.2,40,0.25"
        for row in range(20)
        for kind in ("call", "down_out_put")
    ]
    content = "\n".join(["symbol,type,quantity,strike,expiry,iv,barrier,watch_until", *usual, *map(",".join, odd)])
    together = read(content, skip_unpriced=True)
    with monkeypatch.context() as patch:
        patch.setattr(terms, "_FEW", 10**9)
        alone = read(content, skip_unpriced=True)
    assert together.warnings == alone.warnings
    assert [(item, list(vars(item.instrument).items())) for item in together] == [
        (item, list(vars(item.instrument).items())) for item in alone
    ]


@settings(max_examples=500)
@given(st.text('a1,;" \n\r=', max_size=14), st.sampled_from(",;"))
def test_clean_text_is_cut_as_any_text_is(text, separator):
    if delimited._is_clean(text, separator):
        assert list(delimited._clean_rows("", text, separator)) == list(delimited._any_rows("", text, separator, True))
