import os
import resource
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT
from torchrisk.files import write_whole

WRITER = """
import os, pathlib, signal, sys
from torchrisk.files import write_whole
lines = 0
def kill_in_time(frame, event, argument):
    global lines
    if frame.f_code.co_filename.endswith("files.py"):
        lines += 1
        if lines == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        return kill_in_time
sys.settrace(kill_in_time)
write_whole({pathlib.Path(sys.argv[1], name): b"new" * 50_000 for name in ("store", "result")})
"""


def write(folder, killed_at=0, **settings):
    write_whole({folder / name: b"old" for name in ("store", "result")})
    done = subprocess.run(
        [sys.executable, "-S", "-c", WRITER, folder, str(killed_at)], cwd=ROOT, capture_output=True, **settings
    )
    states = {b"old": "old", b"new" * 50_000: "new"}
    return done, tuple(states[(folder / name).read_bytes()] for name in ("store", "result"))


def test_a_kill_at_any_line_leaves_every_file_old_or_new(tmp_path):
    seen, line, code = set(), 0, -signal.SIGKILL
    while code == -signal.SIGKILL:
        line += 1
        done, states = write(tmp_path / str(line), line)
        code = done.returncode
        seen.add(states)
    assert (code, seen) == (0, {("old", "old"), ("new", "old"), ("new", "new")})


def test_a_write_that_runs_out_of_room_changes_nothing(tmp_path):
    done, states = write(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)))
    assert b"OSError" in done.stderr
    assert (states, sorted(os.listdir(tmp_path))) == (("old", "old"), ["result", "store"])


@pytest.mark.parametrize(("age", "stays"), [(60, True), (1e6, False)])
def test_only_an_old_draft_is_cleared_away(tmp_path, age, stays):
    (draft := tmp_path / ".result.0123abcd.part").touch()
    os.utime(draft, (0, draft.stat().st_mtime - age))
    write_whole({tmp_path / "result": b""})
    assert draft.exists() == stays
