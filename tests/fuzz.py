"""Fuzzes the parsers with atheris: `python tests/fuzz.py PARSER -max_total_time=60`, or `make fuzz` for all.

Any input must give a result or an `InputError`, within seconds. One that does not is saved in runs/fuzz.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import torchrisk as tr
from torchrisk.simulation.doubts import doubts
from torchrisk.simulation.stated_units import in_market_units
from torchrisk.tables import dates, numbers, option_symbols, table

SEEDS = {
    "tables": [
        "symbol,type,quantity,strike,expiry,price,value,vol,side,ccy\nA,share,10,,,5,50,,long,GBp\n"
        'B,call,-2,95%,30,1.5,"($300.00)",25,short,USD\nTotal,,,,,,-250,,,\n',
        "Positions on 1/2/26\n\nInstrument,Qty,Days,Mark\nA,,,\nA INC,+100,,9\n100 20 MAR 26 110 CALL,-1,77,2.30\n",
        "P,Header,DataDiscriminator,Symbol,Open,Quantity,Description\nP,Data,Summary,A,-,3,A JAN 16 2027 $25 PUT\n"
        "P,Data,Lot,A,1/1/25,3,\nT,Header,Symbol,Quantity,Proceeds\nT,Data,A,1,2\n",
        "symbol;long qty;short qty;as of;status;dte;strike;right\nShort positions\nA;1,5;2;2.1.26;open;3;9;C\n",
        "PERMNO,date,TICKER,PRC,RET,CFACPR\n1,20250915,A,-100.5,0.01,1\n1,20250916,A,101,C,1\n1,20250917,A,99,0,2\n",
        "A US Equity,,B US Equity,\nDate,PX_LAST,Date,PX_LAST\n1/13/25,1,1/13/25,2\n"
        "1/14/25,2,1/15/25,3\n1/15/25,1,1/16/25,4\n",
        "Date,Close,Adj Close,Dividends,Stock Splits\n2025-01-02,9,8,0,0\n2025-01-03,8,8,1,0\n2025-01-06,7,7,0,0\n",
        "symbol,spot,vol,dividend,ex_date,amount,maturity,rate,name\nA,100,20%,0.01,2026-03-02,1,3M,0.04,up\n",
    ],
    "statements": ["\x05\x00\x01\x02\x04\x05\x12\x04\x21\x09\x0a\x07\x09"],
    "numbers": ["1,234.50", "(1.234,5 €)", "USD -1e3", "20-", "12 345%"],
    "dates": ["2024-03-15T10:00", "15. März 2024", "3/15/24", "45366", "Fri, Mar 15th '24", "1710460800000"],
    "symbols": ["XYZ   260619P00010500", "XYZ Jun 19 '26 $10.50 Put", "100 (W) 20 MAR 26 1 CALL", "CALL X $2 1/16/26"],
}


def tables(data):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        file.write(data)
        file.flush()
        readers = (
            lambda path: tr.read_positions(path, asof="2026-01-02", skip_unpriced=True),
            lambda path: tr.calibrate(tr.read_prices(path)),
            *(tr.read_market, tr.read_curve, tr.read_dividends, tr.read_stresses),
        )
        for read in readers:
            with contextlib.suppress(tr.InputError):
                read(file.name)


TITLES = [
    *("type", "strike", "expiry", "barrier", "price", "value", "vol", "iv", "side", "ccy", "multiplier", "days"),
    *("description", "detail", "acquired", "status", "as_of", "right", "style", "underlying", "initial", "short_qty"),
    *("id", "settlement", "fixings", "coupon", "weights", "watch_until"),
]
CELLS = [
    *("", "", "", "0", "1", "2", "-2", "3", "30", "100", "0.5", "95%", "-5%", "1e308", "1e-308", "$5", "(4)", "250p"),
    *("A", "A", "B", "A|B", "A INC", "CASH", "VMFXX", "null", "Total", "Pending", "Short positions", "nan", "--"),
    *("share", "cash", "call", "put", "option", "down_in_put", "autocallable", "basket_call", "asian_call", "C"),
    *("short", "long", "lot", "summary", "closed", "GBp", "GBP", "american", "physical", "Symbol", "Quantity"),
    *("2026-03-20", "2025-01-02", "3/4/2026", "21d", "A260320C110", "XSP260320P10", "A7260320P10", "A1260320P10"),
    *("100 20 MAR 26 110 CALL", "CALL A $110 EXP 03/20/26", "A260320C0", "2|-1"),
]
MARKET = tr.GBM(["A", "B", "SPX"], spot=[100, 2.5, 90], vol=0.3)


def statements(data):
    """Each byte picks a title or a cell, which gets further into a book than changes to its letters do."""
    width = 1 + (data[0] % 8 if data else 0)
    header = ["symbol", "quantity", *dict.fromkeys(TITLES[byte % len(TITLES)] for byte in data[1:width])]
    cells = [CELLS[byte % len(CELLS)] for byte in data[width:]]
    rows = [header, *(cells[start : start + len(header)] for start in range(0, len(cells), len(header)))]
    with tempfile.NamedTemporaryFile("w") as file, contextlib.suppress(tr.InputError):
        file.write("\n".join(map(",".join, rows)))
        file.flush()
        book = tr.read_positions(file.name, asof="2026-01-02", skip_unpriced=True, symbols=MARKET.symbols)
        book = in_market_units(MARKET, book)
        list(doubts(MARKET, book, [position.units for position in book]))


def one_column(data, separator):
    cells = data.decode(errors="replace").split("\0")
    return table.Table("fuzz", separator, ["x"], [table.Row(at, [cell]) for at, cell in enumerate(cells)])


def numbers_agree(data):
    """The quick reading of a column, where it applies, is that of its cells."""
    own = one_column(data, ",;"[len(data) % 2])
    reader = numbers.Numbers(own, [0], (None, "point", "comma")[len(data) % 3])
    quick, slow = reader.each([row.cells[0] for row in own.rows], 0), None
    with contextlib.suppress(tr.InputError):
        slow = [reader.read(row, 0) for row in own.rows]
    assert quick in (None, slow)


def any_dates(data):
    own = one_column(data, ",")
    reader = dates.Dates(own, [0], (None, True, False)[len(data) % 3])
    for row in own.rows:
        dates.looks_like_date(row.cells[0])
        with contextlib.suppress(tr.InputError):
            reader.read(row, 0)


def symbols(data):
    text = data.decode(errors="replace")
    for parse in (option_symbols.listed_option, option_symbols.option_in_name, option_symbols.rootless_option):
        with contextlib.suppress(tr.InputError):
            parse(text)
    option_symbols.is_option_symbol(text)


PARSERS = {"tables": tables, "statements": statements, "numbers": numbers_agree, "dates": any_dates, "symbols": symbols}

if __name__ == "__main__":
    import atheris

    name, folder = sys.argv[1], Path("runs/fuzz")
    (corpus := folder / name).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS[name]):
        (corpus / f"seed{number}").write_text(seed)
    for module in [own for path, own in sys.modules.items() if path.startswith("torchrisk.tables")]:
        for item in vars(module).values():
            for function in vars(item).values() if isinstance(item, type) else [item]:
                if getattr(function, "__module__", "") == module.__name__ and hasattr(function, "__code__"):
                    atheris.instrument_func(function)
    warnings.simplefilter("error", RuntimeWarning)
    options = [str(corpus), f"-artifact_prefix={folder}/", "-timeout=5", "-max_len=4096", "-rss_limit_mb=2048"]
    atheris.Setup([sys.argv[0], *options, *sys.argv[2:]], atheris.instrument_func(PARSERS[name]))
    atheris.Fuzz()
