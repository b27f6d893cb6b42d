import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest

import torchrisk as tr
from tests.support import DATA, assert_covers

BOOK = ("prices=prices.csv", "positions=book.csv", "rate=0.04", "budget=3e4", "valuation_samples=1024")
SAVED = f"proxy={DATA / 'proxy_format_1' / 'neural.safetensors'}"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_trained_proxy_is_used_again(run):
    code, out, _ = run("train", *BOOK, "out=t", "trainer.logger=csv")
    assert (code, "The worst 5%" in out) == (0, True)
    assert sorted(os.listdir("t")) == ["config.yaml", "logs", "proxy.safetensors", "residuals.png", "validation.json"]
    assert json.loads(Path("t/validation.json").read_text()) == tr.load("t/proxy.safetensors").info["validation"]
    for out, extra in ("saved", ["proxy=t/proxy.safetensors"]), ("fresh", []):
        assert run("estimate", *BOOK, *extra, f"out={out}")[0] == 0
    assert_covers(tr.Result.load("saved/result.json")["es"], tr.Result.load("fresh/result.json")["es"].estimate)


def test_a_table_gives_a_proxy_whose_risk_and_greeks_need_no_book(run, write):
    prices = np.random.default_rng(1).normal([120, 48], [9, 5], (4000, 2))
    values = prices @ [10, -5] + np.random.default_rng(2).normal(0, 3, 4000)
    write(
        "id;Value;ALDER;BIRCH\n"
        + "".join(
            f"{i};{v};{a};{b}\n".replace(".", ",") for i, (v, (a, b)) in enumerate(zip(values, prices, strict=True))
        ),
        "t.csv",
    )
    assert run("train", "table=t.csv", "target=value", "proxy=quadratic", "out=t")[0] == 0
    market = "market=market.csv", "correlation=0.5", "rate=0", "budget=1e5"
    assert run("estimate", *market, "proxy=t/proxy.safetensors", "value=960", "out=saved")[0] == 0
    write("symbol,type,quantity\nALDER,share,10\nBIRCH,share,-5\n", "shares.csv")
    run("estimate", *market, "positions=shares.csv", "out=exact")
    assert_covers(
        tr.Result.load("saved/result.json")["var"], tr.Result.load("exact/result.json")["var"].estimate, slack=0.5
    )
    write("birch,alder\n48,120\n50,110\n", "states.csv")
    assert run("greeks", "proxy=t/proxy.safetensors", "states=states.csv", "greeks=[delta]", "out=g")[0] == 0
    assert [float(row["estimate"]) for row in rows("g/greeks.csv")] == pytest.approx([10, -5] * 2, abs=0.1)


def test_greeks_go_to_a_table_in_which_names_stay_text(run, write):
    write("id,symbol,type,quantity,strike,expiry\n=1+1,ALDER,call,-2,120,0.5\n[b]x,ALDER,share,1,,\n", "own.csv")
    arguments = "greeks", "market=market.csv", "positions=own.csv", "rate=0.04"
    assert run(*arguments, "out=book")[0] == 0
    assert [",".join(row) for row in rows("book/greeks.csv")] == ["symbol,greek,estimate,low,high"] * 5
    assert "[b]x ALDER" in run(*arguments, "by_position=true", "out=each")[1]
    assert {row["position"] for row in rows("each/greeks.csv")} == {"'=1+1", "[b]x"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("estimate", "experiment=put", SAVED), "neural.safetensors is for other factors"),
        (("estimate", "experiment=put", "proxy=book.csv"), "book.csv is cut short, or is not"),
        (("estimate", "experiment=put", "proxy=none.safetensors"), "cannot read none.safetensors"),
        (("estimate", "experiment=put", SAVED, "estimator=nested"), "Leave estimator= out"),
        (("estimate", *BOOK, "value=3"), "with proxy=FILE"),
        (("estimate", "experiment=put", "estimator=weighted", "proxy=neural"), "needs a basis"),
        (("train", "table=prices.csv", "target=ELM"), "row 2, column date"),
        (("train", "table=prices.csv", "target=value"), "no header with a column 'value'"),
        (("train", "table=prices.csv"), "target must name"),
        (("train", "table=prices.csv", "target=ELM", "positions=book.csv"), "positions does not apply"),
        (("train", "experiment=put", "trainer.logger=wandb"), "unknown trainer.logger"),
        (("greeks", SAVED), "states=FILE"),
        (("greeks", "experiment=put", "states=prices.csv"), "a column 'S1'"),
        (("greeks", "experiment=put", "greeks=[vanna]"), "unknown Greek"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    assert message in err
    assert not Path("runs").exists()
