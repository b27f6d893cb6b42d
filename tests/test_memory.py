"""Work that cannot fit is refused at once, and running out all the same is a plain error."""

import io

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import torch
from numba.core import caching
from pyarrow import parquet

import torchrisk as tr
from torchrisk import memory
from torchrisk.cli.main import main
from torchrisk.instruments import DownOutPut
from torchrisk.noise.compiled import kernel
from torchrisk.tables import delimited
from torchrisk.tables.limits import LIMITS


@pytest.mark.parametrize(
    "command",
    [
        "train proxy=neural budget=1e9",
        "estimate estimator=sequential budget=1e12",
        "estimate estimator=nested estimator.inner_samples=2 budget=1e12",
        "estimate estimator=nested estimator.scenarios=2 budget=1e15",
        "study estimators=[nested] trials=1e9",
        "estimate model.symbols=S1..S50000",
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(command, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(memory, "free_memory", lambda: 8e9)
    with pytest.raises(SystemExit) as caught:
        main([*command.split(), "experiment=put", f"out={tmp_path / 'o'}"])
    error = capsys.readouterr().err
    assert (caught.value.code, "would need" in error, "B of memory" in error) == (2, True, True)


def test_a_proxy_of_too_many_parts_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e8)
    puts = (DownOutPut("A", strike=100, barrier=80 + at / 1000, expiry=1) for at in range(1500))
    book, model = tr.Portfolio(map(tr.Position, puts)), tr.GBM("A", spot=100, vol=0.2)
    with pytest.raises(tr.InputError, match="a proxy of 1,500 parts would need 150 MB"):
        tr.estimate(tr.PortfolioProblem(model, book, "10d", pricing="simulate"))


def test_a_limit_on_the_process_counts():
    resource = pytest.importorskip("resource")
    before, free = resource.getrlimit(resource.RLIMIT_DATA), memory.free_memory()
    resource.setrlimit(resource.RLIMIT_DATA, (2**20, before[1]))
    try:
        capped = memory.free_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)
    assert capped == 0 < free


def test_the_cpu_allocators_failure_is_a_plain_error():
    class Greedy(tr.GaussianProblem):
        def scenarios(self, count, noise):
            return torch.empty(2**58)

    with pytest.raises(tr.SimulationError, match=r"out of memory with [\d,]+ TB"):
        tr.estimate(Greedy(), budget=1e4)


def test_too_many_positions_are_refused_before_they_are_read(write, monkeypatch):
    monkeypatch.setitem(LIMITS, "positions", 100)
    assert len(tr.read_positions(write("symbol,quantity\nA,1\n" + ",\n" * 999))) == 1
    monkeypatch.delattr(delimited, "_clean_rows")
    with pytest.raises(tr.InputError, match="more than 100 positions"):
        tr.read_positions(write("symbol,quantity\n" + "A,1\n" * 999))


@pytest.mark.parametrize("nested", [False, True])
def test_parquet_is_held_to_the_limit_on_unpacked_bytes(write, monkeypatch, nested):
    notes, file = pa.array(["x" * 1000] * 2000), io.BytesIO()
    notes = pa.ListArray.from_arrays(np.arange(2001), notes) if nested else notes
    parquet.write_table(pa.table({"symbol": ["A"] * 2000, "quantity": [1] * 2000, "notes": notes}), file)
    monkeypatch.setitem(LIMITS, "bytes", 10**6)
    with pytest.raises(tr.InputError, match="unpacked, has more than 1,000,000 bytes"):
        tr.read_positions(write(file.getvalue()))


def test_a_far_cell_counts_only_if_it_holds_something(tmp_path):
    book = openpyxl.Workbook()
    for row in (["symbol", "quantity"], ["A", 1]):
        book.active.append(row)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "b.xlsx")
    assert len(tr.read_positions(tmp_path / "b.xlsx")) == 1
    book.active["XFD1048576"] = "x"
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(tr.InputError, match="column XFD and row 1048576"):
        tr.read_positions(tmp_path / "b.xlsx")


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(("method", "error"), [("save", OSError(28, "No space left")), ("load", EOFError())])
def test_a_kernel_runs_whatever_befalls_its_cache(monkeypatch, method, error):
    calls = []

    def fail(*arguments):
        calls.append(method)
        raise error

    monkeypatch.setattr(caching.IndexDataCacheFile, "load", lambda *arguments: None)
    monkeypatch.setattr(caching.IndexDataCacheFile, method, fail)
    assert (kernel(doubled)(2), calls) == (4, [method])
