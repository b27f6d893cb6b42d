"""What a GPU gets to do: python benchmarks/devices.py shares|launches|gpu [PRICES]

`shares` and `launches` run on the tests' pretend device, and need no GPU. `gpu` times the same jobs on a real one.
With PRICES, skfolio's S&P 500 closes, the book is tests/data/book.csv. Without, it is the one in examples/.
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from common import machine, print_table

import torchrisk as tr

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT))
PRICES, BOOK = (sys.argv[2], "tests/data") if sys.argv[2:] else (ROOT / "examples/prices.csv", "examples")


def jobs() -> dict[str, Callable[[str], Any]]:
    """Each takes a device. Files are read and models fitted beforehand."""
    prices = tr.read_prices(PRICES)
    book = tr.read_positions(ROOT / BOOK / "book.csv", asof=prices.asof)
    model, one = tr.calibrate(prices, symbols=book.symbols, rate=0.04), tr.LocalEngine(1)
    rates = tr.rates_model("USD", 0.04, tr.HullWhite(mean_reversion=0.03, vol=0.01))
    swaps, terms = tr.read_positions(ROOT / "examples/swaps.csv"), tr.Counterparty(hazard=0.02)

    def problem(device: str) -> tr.PortfolioProblem:
        return tr.PortfolioProblem(model, book, "10d", device=device, engine=one)

    return {
        "auto": lambda device: tr.estimate(problem(device), engine=one),
        "train": lambda device: tr.train(problem(device), engine=one),
        "exposure": lambda device: tr.simulate_exposure(rates, swaps, "3M", terms, device=device, engine=one),
    }


class HostClock(torch.overrides.TorchFunctionMode):
    """Counts what is not the host's: calls that use the device, the freeing of its memory, and the pretence."""

    def __init__(self, audit: Any) -> None:
        super().__init__()
        self.audit, self.seconds = audit, 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        started, before = time.perf_counter(), (self.audit.device_seconds, self.audit.own_seconds)
        result = func(*args, **kwargs or {})
        is_there = self.audit.device_seconds > before[0]
        self.seconds += time.perf_counter() - started if is_there else self.audit.own_seconds - before[1]
        return result

    def free(self, tensor: Any) -> None:
        started = time.perf_counter()
        vars(tensor).clear()
        self.seconds += time.perf_counter() - started


def fitting_in_place() -> Any:
    """Lightning knows no pretend device, and would move a fit to the CPU."""
    return mock.patch("lightning.pytorch.strategies.SingleDeviceStrategy.model_to_device")


def shares() -> None:
    """In eager torch, on one thread. The host's time leaves out the launches themselves, which are counted."""
    from tests.pretend import Pretend, pretending

    def row(name: str, job: Callable[[str], Any]) -> list[str]:
        for _ in range(2):
            started = time.perf_counter()
            job("cpu")
        on_cpu = time.perf_counter() - started
        with fitting_in_place(), pretending() as audit, HostClock(audit) as clock:
            Pretend.__del__ = lambda tensor: clock.free(tensor)
            # The first pretended operation imports much of torch.
            torch.ones(1, device="meta")
            started, clock.seconds = time.perf_counter(), 0.0
            job("meta")
            host = time.perf_counter() - started - clock.seconds
        seconds = (f"{own:.2f}" for own in (on_cpu, audit.device_seconds, host))
        return [name, *seconds, f"{host / (host + audit.device_seconds):.1%}", f"{audit.kernels:,}"]

    torch.set_num_threads(1)
    header = "job", "on a CPU, s", "pretend device, s", "host, s", "host's share", "launches"
    print_table(header, (row(*own) for own in jobs().items()))


def launches() -> None:
    """Those of `auto` with Triton's kernels, in its interpreter, which takes minutes."""
    os.environ["TRITON_INTERPRET"] = "1"
    from tests.pretend import pretending

    def row(name: str, job: Callable[[str], Any]) -> list[str]:
        with pretending(triton=True) as audit:
            job("meta")
        return [name, f"{audit.kernels:,}", f"{len(audit.launched):,}", f"{audit.syncs.total():,}"]

    print_table(("job", "launches", "of them Triton's", "reads by the host"), [row("auto", jobs()["auto"])])


def gpu() -> None:
    def seconds(job: Callable[[str], Any], device: str, triton: str = "1") -> float:
        """Of a second run: the first compiles."""
        os.environ["TORCHRISK_TRITON"] = triton
        for _ in range(2):
            started = time.perf_counter()
            job(device)
            torch.cuda.synchronize()
        return time.perf_counter() - started

    def row(name: str, job: Callable[[str], Any]) -> list[str]:
        host, eager, fused = seconds(job, "cpu"), seconds(job, "cuda", "0"), seconds(job, "cuda")
        return [name, f"{host:.2f}", f"{eager:.2f}", f"{fused:.2f}", f"{host / fused:.1f}"]

    print(torch.cuda.get_device_name())
    header = "job", "one CPU thread, s", "GPU in eager torch, s", "GPU with Triton, s", "the CPU's time over the last"
    print_table(header, (row(*own) for own in jobs().items()))


if __name__ == "__main__":
    print(machine())
    {function.__name__: function for function in (shares, launches, gpu)}[sys.argv[1]]()
