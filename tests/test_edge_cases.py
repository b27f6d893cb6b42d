"""Inputs that have broken other risk libraries, from end to end. Most such cases are tested beside their code."""

import json
import subprocess
import sys

import pytest

import torchrisk as tr
from torchrisk.cli.main import main

PRICES = "date,A,B\n2024-01-15,100,50\n2024-01-16,101,51\n2024-01-17,99,49\n2024-01-18,102,50\n"
BOOK = "symbol,type,quantity,strike,expiry\nA,share,1,,\nB,put,1,50,2024-06-21\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("99,49", "99,0", "prices.csv, row 4, column B: a price must be above zero"),
        ("99,49", "-99,49", "prices.csv, row 4, column A: a price must be above zero"),
        ("B,put", "C,put", "book.csv, row 3, column symbol: 'C' has no prices"),
        ("2024-06-21", "2024-01-12", "book.csv, row 3, column expiry: 2024-01-12 is in the past"),
    ],
)
def test_the_command_refuses_by_row(write, capsys, tmp_path, old, new, message):
    prices, book = write(PRICES.replace(old, new), "prices.csv"), write(BOOK.replace(old, new), "book.csv")
    with pytest.raises(SystemExit, match="2"):
        main(["estimate", f"prices={prices}", f"positions={book}", f"out={tmp_path / 'o'}"])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "o").exists()


def test_a_proxy_trained_from_a_config_loads_with_torch_and_safetensors_alone(tmp_path):
    main(["train", "experiment=put", "proxy=quadratic", "budget=2000", f"out={tmp_path}", "progress=false"])
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['lightning', 'hydra', 'omegaconf', 'numba', 'scipy', 'yaml'])); "
        "import torchrisk; print(torchrisk.load(sys.argv[1]).predict([[95.0]]).tolist())"
    )
    path = tmp_path / "proxy.safetensors"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == tr.load(path).predict([[95.0]]).tolist()
