"""`torchrisk check`."""

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.errors import InputError


def run(config: Config) -> None:
    folder = None if config["out"] is None else RunFolder(config, "check")
    if config["problem"] is not None:
        raise InputError("this experiment brings its own problem, so it has no book to check")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import books, build
    from torchrisk.reports import reconciliation, terminal
    from torchrisk.simulation import reconcile
    from torchrisk.tables.positions import SKIPPED

    refusal = None
    try:
        model, portfolio = books.model_and_portfolio(config)
    except InputError as error:
        # The rows that can be read are shown before the others are refused.
        try:
            refusal, (model, portfolio) = error, books.model_and_portfolio(config | {"skip_unpriced": True})
        except InputError:
            raise error from None
    found = reconcile(model, portfolio, config["horizon"], calendar=config["calendar"])
    found.warnings.extend(build.rate_warnings(config))
    if refusal is not None:
        found.warnings[:] = [text for text in found.warnings if not text.startswith(SKIPPED)]
    reconciliation.print_reconciliation(found)
    if refusal is not None:
        raise refusal
    if folder is not None:
        terminal.print_line(folder.write({"check.csv": reconciliation.to_csv(found)}))
