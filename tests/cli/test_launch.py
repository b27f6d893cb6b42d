import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

WITHOUT_TORCH = """
import json, sys
sys.modules["torch"] = None
from torchrisk.cli.main import VERBS, main
codes = []
for arguments in [["--help"], *([verb, "--help"] for verb in VERBS), *json.loads(sys.argv[1])]:
    try:
        codes.append(main(arguments) or 0)
    except SystemExit as exit:
        codes.append(exit.code or 0)
print(json.dumps(codes[len(VERBS):]) if not any(codes[: len(VERBS)]) else codes)
"""


def test_help_and_config_errors_need_no_torch():
    faults = ["budgte=1", "estimator=nsted", "budget=-1", "horizon=soon", "prices=absent.csv", "confidence=95", "a=[1"]
    commands = json.dumps([["estimate", fault] for fault in faults])
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH, commands], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout.splitlines()[-1]) == [0, *[2] * len(faults)]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launchers_job_reports_bad_input_plainly(run, launcher):
    code, _, err = run("estimate", "-m", "budget=-1", f"hydra/launcher={launcher}", "out=sweep")
    assert (code, err.splitlines()[-1]) == (2, "error: budget must be between 1 and 1e+15, not -1")


def test_a_joblib_sweep_equals_a_plain_one(run):
    command = "estimate", "-m", "experiment=gaussian", "estimator=nested", "budget=1e4", "seed=1,2", "report=false"
    assert (
        run(*command, "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "out=jobs")[0]
        == run(*command, "out=plain")[0]
        == 0
    )
    jobs, plain = (json.loads(Path(out, "1", "result.json").read_text())["measures"] for out in ("jobs", "plain"))
    assert jobs == plain
