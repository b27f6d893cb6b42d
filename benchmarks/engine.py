"""The engine's speed and memory, beside its peers: python benchmarks/engine.py [SECTION ...]. It wants a quiet machine.

The sections are samples, proxy, accuracy, startup and memory. `samples=put,asian` takes only those books,
and `startup=PRICES` also times book.csv on skfolio's S&P 500 closes.
With `device=cuda` torchrisk runs there, and the peers stay on the CPU.
"""

import functools
import math
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import experiment, machine, print_table
from peers import books, with_numba, with_numpy, with_pfhedge, with_quantlib

import torchrisk as tr
from torchrisk.instruments import AsianCall, Put
from torchrisk.noise import Noise, Stream
from torchrisk.noise.kernels import fill_normals

BOOKS = ("put", "barrier", "asian", "heston", "himalayan", "ex100")
PEERS = {"NumPy": with_numpy, "Numba": with_numba, "pfhedge": with_pfhedge, "QuantLib": with_quantlib}
INNER, ROUNDS, SECONDS = 4096, 7, 0.4
DEVICE = next((word for word in sys.argv if word.startswith("device=")), "device=cpu")


@functools.cache
def problem_of(book: str) -> tr.PortfolioProblem:
    if book not in ("asian", "heston"):
        return experiment(book, DEVICE)
    model = tr.GBM("S", spot=100, vol=books.VOL, rate=books.RATE, drift=0.08)
    contract = AsianCall("S", strike=books.ASIAN_STRIKE, expiry=1, fixings=12)
    if book == "heston":
        heston = tr.Heston(kappa=books.KAPPA, theta=books.THETA, vol_of_vol=books.ETA, rho=books.RHO)
        model, contract = model.with_dynamics(heston), Put("S", strike=books.PUT_STRIKE, expiry=0.25)
    return tr.PortfolioProblem(model, tr.Portfolio([tr.Position(contract)]), books.HORIZON, device=DEVICE[7:])


def ours(book: str, threads: int, scenarios: int, seed: int, inner: int = INNER) -> tr.Result:
    estimator, engine = tr.Nested(scenarios=scenarios, inner_samples=inner), tr.LocalEngine(threads)
    return tr.estimate(problem_of(book), tr.ValueAtRisk(0.99), estimator=estimator, seed=seed, engine=engine)


def theirs(value: Callable[..., np.ndarray], drawn: np.ndarray, scenarios: int, seed: int) -> np.ndarray:
    return value(drawn[:scenarios], INNER, seed)


def bare(threads: int, scenarios: int, seed: int) -> None:
    """Only the kernel that makes normals, with next to no Python: what a second thread can give here."""

    def fill(thread: int) -> None:
        out = np.empty(2**20, np.float32)
        for draw in range(math.ceil(scenarios * INNER / threads / len(out))):
            fill_normals(out, Stream(seed, (thread,)).address(), draw)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(threads)))


def noise(seed: int) -> Noise:
    return Stream(seed, device=torch.device(DEVICE[7:])).noise()


def timed(function: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    function(*arguments)
    if "cuda" in DEVICE:
        torch.cuda.synchronize()
    return time.perf_counter() - started


def check(book: str, name: str, scenarios: np.ndarray) -> None:
    """A peer must value the same book: its values agree with ours within their noise."""
    problem, few = problem_of(book), scenarios[:4]
    samples = problem.inner_losses(torch.from_numpy(few).to(problem.device), 4 * INNER, noise(2))
    samples = problem.value - samples.cpu()
    gaps = getattr(PEERS[name], book)(few, 4 * INNER, 1) - samples.mean(dim=1).numpy()
    # Ours watch a barrier with less noise than QuantLib's, so the allowance is for three times our variance.
    if (abs(gaps) > 4.5 * (samples.std(dim=1).numpy() * math.sqrt(3 / (4 * INNER)) + 1e-5)).any():
        raise SystemExit(f"{name} values {book} differently, by {gaps}")


def nanoseconds(book: str) -> dict[str, float]:
    """The median time of a sample by each way. They take turns, so that a slow spell of the machine falls on all."""
    drawn = np.ascontiguousarray(problem_of(book).scenarios(2**15, noise(1)).cpu().numpy())
    ways = {name: functools.partial(ours, book, threads) for name, threads in (("two", 2), ("one", 1))}
    ways |= {f"bare {threads}": functools.partial(bare, threads) for threads in (2, 1)}
    for name, peer in PEERS.items():
        if hasattr(peer, book):
            check(book, name, drawn)
            ways[name] = functools.partial(theirs, getattr(peer, book), drawn)
    counts = dict.fromkeys(ways, 2)
    for name, way in ways.items():
        way(2, 0)
        while (seconds := timed(way, counts[name], 0)) < SECONDS / 3:
            counts[name] *= 2
        counts[name] = 2 * math.ceil(counts[name] * SECONDS / seconds / 2)
    rounds = [{name: timed(way, counts[name], seed) for name, way in ways.items()} for seed in range(ROUNDS)]
    return {name: 1e9 * statistics.median(times[name] for times in rounds) / (counts[name] * INNER) for name in ways}


def samples(chosen: Sequence[str] = BOOKS) -> None:
    def row(book: str) -> list[str]:
        times = nanoseconds(book)
        ratios = (f"{times[name] / times['two']:.1f}" if name in times else "" for name in PEERS)
        gains = f"{times['one'] / times['two']:.2f}", f"{times['bare 1'] / times['bare 2']:.2f}"
        return [f"`{book}`", f"{1e3 / times['two']:,.1f}", *ratios, *gains]

    print_table(["book", "million samples a second", *PEERS, "two threads", "bare kernel"], map(row, chosen))


def proxy() -> None:
    def rows() -> Iterator[list[str]]:
        for book in ("put", "ex10", "ex100"):
            problem, exact = problem_of(book), experiment(book, DEVICE, "pricing=auto")
            fitted, _ = tr.train(problem, budget=1e5)
            scenarios = problem.scenarios(2**22 // len(problem.factor_names), noise(1))
            ways = fitted.predict, lambda rows, loss=exact.known_loss: [loss(block) for block in rows.split(2**13)]
            rates = (len(scenarios) / min(timed(way, scenarios) for _ in range(3)) / 1e6 for way in ways)
            yield [f"`{book}`", *(f"{rate:.3g}" for rate in rates)]

    print_table(["million scenarios a second", "splines", "closed forms"], rows())


def accuracy(chosen: Sequence[str] = ("put", "ex10")) -> None:
    """Each estimator runs at growing budgets until its root mean squared error is 5%, or a run takes too long."""
    names = "Auto", "Regression", "Weighted", "Multilevel", "Adaptive", "Jackknife", "Nested"

    @functools.cache
    def true_var(book: str) -> float:
        exact = experiment(book, DEVICE, "pricing=auto")
        return tr.estimate(exact, tr.ValueAtRisk(0.99), estimator=tr.Regression(scenarios=2**20))["var"].estimate

    def seconds(book: str, name: str) -> str:
        problem, level, points = problem_of(book), true_var(book), []
        for budget in (int(1e4 * 2**step) for step in range(20)):
            try:
                runs = [
                    tr.estimate(
                        problem, tr.LossProbability(level), estimator=getattr(tr, name)(), budget=budget, seed=seed
                    )
                    for seed in range(8)
                ]
            except tr.InputError:
                continue
            error = math.sqrt(statistics.fmean((run.measures[0].estimate / 0.01 - 1) ** 2 for run in runs))
            points.append((statistics.median(run.cost.seconds for run in runs), error))
            if error < 0.05:
                return f"{points[-1][0]:.2g}"
            if points[-1][0] > 1:
                break
        return f"{points[-1][1]:.0%} after {points[-1][0]:.2g}" if points else ""

    rows = ([f"`{name.lower()}`", *(seconds(book, name) for book in chosen)] for name in names)
    print_table(["seconds to an error of 5%", *(f"`{book}`" for book in chosen)], rows)


def startup(prices: Sequence[str] = ()) -> None:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "`python -c 'import torch'`": ["-c", "import torch"],
            "`torchrisk estimate --help`": ["-m", "torchrisk", "estimate", "--help"],
            "a mistyped key": ["-m", "torchrisk", "estimate", "horizn=1d"],
            "the whole of `torchrisk estimate experiment=put`": [
                "-m",
                "torchrisk",
                "estimate",
                "experiment=put",
                f"out={folder}",
            ],
        }
        run = functools.partial(subprocess.run, capture_output=True, check=False)
        rows = (
            [name, f"{min(timed(run, [sys.executable, *words]) for _ in range(3)):.2f}"]
            for name, words in commands.items()
        )
        print_table(["fresh process", "seconds"], rows)
        for path in prices:
            book = Path(__file__).parent.parent / "tests" / "data" / "book.csv"
            words = "-m", "torchrisk", "estimate", f"prices={path}", f"positions={book}", "rate=0.04", f"out={folder}"
            pairs = [
                (timed(run, [sys.executable, *words]), tr.Result.load(Path(folder, "result.json")).cost.seconds)
                for _ in range(5)
            ]
            print("book.csv: whole process {:.2f} s, computing {:.2f} s".format(*np.median(pairs, axis=0)))


def memory() -> None:
    """Each size runs in a fresh process, whose peak includes the imports."""
    rows = []
    for inner in (10**4, 10**5):
        done = subprocess.run(
            [sys.executable, __file__, f"peak={inner}", DEVICE], capture_output=True, text=True, check=True
        )
        rows.append((f"1e{math.log10(inner) + 4:.0f}", done.stdout.split()[-1]))
    print_table(("inner samples of `put`, in 10,000 scenarios", "peak memory, MB"), rows)


def peak(inner: Sequence[str]) -> None:
    ours("put", 2, 10**4, 1, int(inner[0]))
    print(round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)))


if __name__ == "__main__":
    print(machine())
    # A child starts from its parent's peak, so memory comes first.
    sections = {section.__name__: section for section in (memory, startup, samples, proxy, accuracy, peak)}
    for word in [word for word in sys.argv[1:] if word != DEVICE] or list(sections)[:-1]:
        name, _, chosen = word.partition("=")
        sections[name](*[chosen.split(",")] * bool(chosen))
