"""Replaces several files of a folder in one step, so that a kill never leaves some old and some new.

Only a single name can be replaced in one step. So each name first becomes a link to its own old content, through one
shared link. Turning that link changes them all, and then each becomes a plain file again.
"""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from torchrisk.files import write_draft

_STAGE = ".torchrisk-writing"


def replace_together(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Write `files` and remove the `stale` ones. The last of the files is the one that says that a run is whole."""
    folder.mkdir(parents=True, exist_ok=True)
    stage, names = folder / _STAGE, list(dict.fromkeys([*stale, *files]))
    with _locked(folder):
        _finish(folder)
        try:
            (stage / "new").mkdir(parents=True)
            for name, content in files.items():
                write_draft(stage / "new" / name, content, like=folder / name)
            if _link(folder, names):
                _point(stage, stage / "now", "new")
            else:
                # With no links, the old files all go before the first new one comes.
                for name in reversed(names):
                    (folder / name).unlink(missing_ok=True)
                for name in files:
                    (stage / "new" / name).replace(folder / name)
        finally:
            _finish(folder)


def _link(folder: Path, names: list[str]) -> bool:
    """Make each name a link to its own content. False if the file system has no links, and then nothing has changed."""
    stage = folder / _STAGE
    try:
        (stage / "old").mkdir()
        for name in (name for name in names if (folder / name).exists()):
            os.link((folder / name).resolve(), stage / "old" / name)
        _point(stage, stage / "now", "old")
    except OSError:
        return False
    for name in names:
        _point(stage, folder / name, f"{_STAGE}/now/{name}")
    return True


def _point(stage: Path, link: Path, target: str) -> None:
    (stage / "link").symlink_to(target)
    (stage / "link").replace(link)


def _finish(folder: Path) -> None:
    """Put plain files in the place of any links, of whichever run they point to, and clear the stage."""
    stage = folder / _STAGE
    if not stage.exists():
        return
    for path in folder.iterdir():
        if path.is_symlink() and path.readlink().parts[:1] == (_STAGE,):
            if path.exists():
                (stage / "now" / path.name).replace(path)
            else:
                path.unlink()
    shutil.rmtree(stage)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two runs that end together take turns."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield
