"""Runs Lightning quietly: no banners, no cluster detection, and no files unless asked."""

import logging
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessException

from torchrisk.errors import SimulationError


class Fit(lightning.LightningModule):
    """A module that shares blocks among threads with `map`, and reports its progress. Neither goes to a DDP process."""

    def __init__(self) -> None:
        super().__init__()
        self.map: Callable[[Any, Iterable[Any]], Iterable[Any]] = map
        self.report: Callable[[float], object] = float

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"map": map, "report": float}

    def record(self, metrics: Mapping[str, float], step: int) -> None:
        """Write to the log, if there is one."""
        if self.logger is not None:
            self.logger.log_metrics(dict(metrics), step)
            self.logger.save()


class _LocalDDP(DDPStrategy):
    """Processes on this machine, which meet through a file and talk over loopback."""

    def __init__(self, meeting: Path) -> None:
        super().__init__(start_method="spawn", broadcast_buffers=False)
        self._meeting = meeting

    def setup_distributed(self) -> None:
        torch.set_num_threads(1)
        _silence()
        for variable in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
            os.environ.setdefault(variable, "lo0" if sys.platform == "darwin" else "lo")
        self.set_world_ranks()
        backend, method = self._get_process_group_backend(), self._meeting.as_uri()
        torch.distributed.init_process_group(backend, method, rank=self.global_rank, world_size=self.world_size)


class _Resumable(Callback):
    """Replaces the checkpoint after each epoch, whole or not at all."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        trainer.save_checkpoint(self._path.with_suffix(".part"))
        if trainer.is_global_zero:
            self._path.with_suffix(".part").replace(self._path)


def fit(
    module: Fit, settings: Mapping[str, Any], device: torch.device, *, epochs: int = 1, name: str | None = None
) -> None:
    """Train `module`, and leave it on `device`. With a `name` and a folder, a killed training resumes."""
    on_gpu = settings["accelerator"] == "gpu" or (settings["accelerator"] == "auto" and device.type == "cuda")
    is_ddp, folder = settings["strategy"] == "ddp", settings["folder"] and Path(settings["folder"])
    devices = settings["devices"]
    if on_gpu and devices > (found := torch.cuda.device_count()):
        warning = "warning: trainer=ddp asks for %d GPUs, but torch finds %d. The fit is the same on fewer."
        logging.getLogger("torchrisk").warning(warning, devices, found)
        is_ddp, devices = found > 1, found
    checkpoint = folder / "checkpoints" / f"{name}.ckpt" if folder and name else None
    with _quiet(), tempfile.TemporaryDirectory() as scratch, torch.enable_grad():
        trainer = lightning.Trainer(
            accelerator="cuda" if on_gpu else "cpu",
            devices=[device.index or 0] if on_gpu and not is_ddp else devices,
            strategy=_LocalDDP(Path(scratch) / "meeting") if is_ddp else "auto",
            callbacks=[*(settings["callbacks"] or []), *([_Resumable(checkpoint)] if checkpoint else [])],
            max_epochs=epochs,
            logger=_logger(settings["logger"], folder),
            default_root_dir=scratch,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            inference_mode=False,
            use_distributed_sampler=False,
            plugins=[LightningEnvironment()],
        )
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, ckpt_path=checkpoint if checkpoint and checkpoint.exists() else None, weights_only=True)
        except SystemExit:
            # Lightning turns Ctrl-C into an exit that then ignores Ctrl-C, and SIGTERM into an exit with code 0.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        except ProcessException as error:
            raise SimulationError(f"a DDP process failed: {str(error).strip().splitlines()[-1]}") from error
    module.to(device)
    module.report(1.0)
    if checkpoint is not None:
        checkpoint.unlink(missing_ok=True)
        with suppress(OSError):
            checkpoint.parent.rmdir()


def _logger(kind: str | None, folder: Path) -> Logger | bool:
    if kind is None:
        return False
    return CSVLogger(folder, "logs") if kind == "csv" else TensorBoardLogger(folder, "logs", default_hp_metric=False)


def _silence() -> None:
    warnings.filterwarnings("ignore", module=r"lightning\.")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)


@contextmanager
def _quiet() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    with warnings.catch_warnings():
        try:
            _silence()
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
