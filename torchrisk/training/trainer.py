"""Runs Lightning quietly: no files, no banners, no cluster detection."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment


def fit(
    module: lightning.LightningModule, data: Iterable[Any], settings: Mapping[str, Any], device: torch.device
) -> None:
    """Train `module` for one epoch of `data`, and leave it on `device`."""
    on_gpu = settings["accelerator"] == "gpu" or (settings["accelerator"] == "auto" and device.type == "cuda")
    with _quiet():
        trainer = lightning.Trainer(
            accelerator="cuda" if on_gpu else "cpu",
            devices=[device.index or 0] if on_gpu else 1,
            callbacks=list(settings["callbacks"] or []),
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            plugins=[LightningEnvironment()],
        )
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, train_dataloaders=data)
        except SystemExit:
            # Lightning turns Ctrl-C into an exit that then ignores Ctrl-C, and SIGTERM into an exit with code 0.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
    module.to(device)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
