"""`torchrisk VERB key=value ...`: picks the verb, and turns errors into one message and an exit code."""

import atexit
import gc
import importlib
import io
import sys
from collections.abc import Sequence
from typing import NoReturn

from torchrisk.errors import InputError, SimulationError, is_out_of_memory, one_of, out_of_memory_message, printable
from torchrisk.version import __version__

VERBS = {
    "estimate": "today's value, VaR, ES and other measures of a book, with intervals",
    "check": "each position as it was understood, beside its file's own value",
    "calibrate": "vol surfaces from option chains, and Heston or Merton fitted to them",
    "study": "the bias, variance and speed of estimators, over many trials",
    "backtest": "rolling VaR and ES against the losses that followed, with tests",
    "exposure": "what counterparties can come to owe, initial margin and CVA",
    "greeks": "delta, gamma, vega, theta and rho, with intervals",
    "train": "a proxy of the book's value, or a monitor of its risk, saved for later",
    "monitor": "a saved monitor's answer to each state in a file or stream",
    "whatif": "what other quantities or new trades would do to a saved monitor's risk",
    "serve": "a saved monitor over HTTP, with a live page",
}

USAGE = """\
usage: torchrisk VERB [key=value ...]

{verbs}

examples:
  torchrisk estimate prices=prices.csv positions=book.csv rate=0.04 horizon=10d model=desk
  torchrisk estimate experiment=put estimator=nested budget=1e8
  torchrisk study experiment=put 'estimators=[nested,sequential]' 'budgets=[1e5,1e6]' trials=100

`torchrisk VERB --help` lists a verb's keys."""


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:
        arguments = sys.argv[1:]
        # The collector's passes over all that torch imports, during the run and at its end, would take a second.
        gc.set_threshold(100_000)
        atexit.register(_skip_last_collection)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    usage = USAGE.format(verbs="\n".join(f"  {verb:10}{purpose}" for verb, purpose in VERBS.items()))
    if not arguments:
        print(usage, file=sys.stderr)
        raise SystemExit(2)
    if arguments[0] in ("-h", "--help", "--version"):
        print(f"torchrisk {__version__}" if arguments[0] == "--version" else usage)
        return
    try:
        verb = one_of("command", arguments[0], VERBS)
        from torchrisk.cli.launch import launch

        launch(verb, importlib.import_module(f"torchrisk.cli.{verb}").run, arguments[1:])
    except InputError as error:
        _fail(str(error), 2)
    except (SimulationError, OSError) as error:
        _fail(str(error), 1)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        _fail(out_of_memory_message(error), 1)
    except KeyboardInterrupt:
        _fail("interrupted", 130)


def _skip_last_collection() -> None:
    # Lightning imports Triton if it is installed, which would print a page about objects that were not collected.
    if "triton" not in sys.modules:
        gc.freeze()


def _fail(message: str, code: int) -> NoReturn:
    print("error: " + "\n  ".join(map(printable, message.split("\n  "))), file=sys.stderr)
    raise SystemExit(code)
