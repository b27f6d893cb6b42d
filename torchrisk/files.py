"""Writes files whole or not at all."""

import contextlib
import glob
import os
import shutil
import time
import uuid
from collections.abc import Mapping
from pathlib import Path

_DAY = 86_400


def write_whole(files: Mapping[Path, bytes]) -> None:
    """Write every file beside its place first, then move them in, in order. A full disk changes nothing.

    A run that is killed can leave a hidden draft, which the next one to write that file removes a day later.
    """
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part") for path in files}
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_old_drafts(path)
            write_draft(drafts[path], content, like=path)
        for path, draft_path in drafts.items():
            draft_path.replace(path)
    finally:
        for draft_path in drafts.values():
            if draft_path.exists():
                draft_path.unlink()


def write_draft(path: Path, content: bytes, *, like: Path) -> None:
    """Write through to the disk, with the owner and mode of the file `like` if there is one."""
    with path.open("wb") as draft:
        with contextlib.suppress(OSError, AttributeError):
            os.chown(path, like.stat().st_uid if os.geteuid() == 0 else -1, like.stat().st_gid)
        with contextlib.suppress(OSError):
            shutil.copymode(like, path)
        draft.write(content)
        draft.flush()
        os.fsync(draft.fileno())


def _remove_old_drafts(path: Path) -> None:
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.part"):
        with contextlib.suppress(OSError):
            if time.time() - draft.stat().st_mtime > _DAY:
                draft.unlink()
