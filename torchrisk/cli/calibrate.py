"""`torchrisk calibrate`."""

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.errors import InputError


def run(config: Config) -> None:
    folder = RunFolder(config, "calibrate")
    if config["quotes"] is None:
        raise InputError("there is nothing to calibrate to. Give quotes=FILE, an option chain")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import books
    from torchrisk.reports import book_tables, plots, smiles, terminal

    surfaces, model = books.quoted_market(config)
    terminal.print_warnings(list(model.warnings))
    smiles.print_surfaces(surfaces)
    files = {"smiles.png": plots.png(smiles.plot_smiles(surfaces)), "market.json": surfaces.to_json().encode()}
    files |= {"set_aside.csv": smiles.set_aside_csv(surfaces)} if surfaces.set_aside else {}
    if rows := [
        [symbol, type(process).__name__, name, value]
        for symbol, vol, process in zip(model.symbols, model.vol.tolist(), model.dynamics, strict=True)
        if process is not None and not process.is_local
        for name, value in {"vol": vol, **vars(process)}.items()
    ]:
        files["parameters.csv"] = book_tables.csv_table("symbol,model,name,value", rows)
    terminal.print_line(folder.write(files | {"fit.csv": smiles.fit_csv(surfaces)}))
