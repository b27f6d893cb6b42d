"""The keys `subsampling` and `control_variates`, which change the samples of any estimator."""

from torchrisk.cli.launch import Config
from torchrisk.simulation import Problem, Subsampled


def subsampled(config: Config, problem: Problem) -> Problem:
    """The problem itself, unless one of the keys is set."""
    method, controls = config["subsampling"], config["control_variates"]
    if method in (None, "none") and controls in (None, []):
        return problem
    return Subsampled(problem, method or "none", control_variates=controls)
