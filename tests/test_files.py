import os
import resource
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT
from torchrisk.files import write_whole
from torchrisk.folders import replace_together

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


RUN_WRITER = (
    WRITER.replace("files.py", "folders.py").partition("write_whole({")[0]
    + """
from torchrisk.folders import replace_together
replace_together(pathlib.Path(sys.argv[1]), {name: b"new" for name in ("plot", "table", "result")}, ["report"])
"""
)


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_kill_at_any_line_leaves_one_whole_run_and_the_next_tidies_up(tmp_path):
    old = dict.fromkeys(("plot", "report", "result"), b"old") | {"mine": b"mine"}
    new, seen, code = dict.fromkeys(("plot", "table", "result"), b"new") | {"mine": b"mine"}, [], -signal.SIGKILL
    while code == -signal.SIGKILL:
        folder = tmp_path / str(len(seen) + 1)
        write_whole({folder / name: content for name, content in old.items()})
        code = subprocess.run([sys.executable, "-S", "-c", RUN_WRITER, folder, folder.name], cwd=ROOT).returncode
        seen.append(files_in(folder))
        replace_together(folder, {"later": b""})
        assert (files_in(folder), len(os.listdir(folder))) == (seen[-1] | {"later": b""}, 5)
        assert not any(path.is_symlink() for path in folder.iterdir())
    turn = seen.index(new)
    assert (code, turn > 20, seen) == (0, True, [old] * turn + [new] * (len(seen) - turn))


def test_a_file_system_without_links_gets_the_run_too(tmp_path, monkeypatch):
    replace_together(tmp_path, {"report": b"old", "result": b"old"})

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    replace_together(tmp_path, {"result": b"new"}, ["report"])
    assert (files_in(tmp_path), os.listdir(tmp_path)) == ({"result": b"new"}, ["result"])


def test_a_replaced_file_keeps_its_mode(tmp_path):
    (tmp_path / "result").touch(0o640)
    write_whole({tmp_path / "result": b"new"})
    assert (tmp_path / "result").stat().st_mode & 0o777 == 0o640
