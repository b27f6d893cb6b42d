"""Budgets of a problem whose inner sample is only a share of one of the whole book."""

import math
from dataclasses import replace

from torchrisk.errors import InputError
from torchrisk.estimators.base import Estimator, Outcome, Request
from torchrisk.measures import normal_multiple
from torchrisk.simulation import Problem


def in_own_samples(problem: Problem, estimator: Estimator, request: Request) -> Request:
    """The request with its budget in the problem's own samples, which is how an estimator counts."""
    if (share := getattr(problem, "sample_share", 1.0)) == 1:
        return request
    own = replace(request, budget=max(int(request.budget / share), 1))
    try:
        estimator.check(own)
    except InputError as error:
        raise InputError(f"{error}. Multiply that by {share:.3g}, which is what one subsample counts as") from None
    return own


def in_whole_samples(problem: Problem, request: Request, outcome: Outcome) -> Outcome:
    """The outcome with its samples counted against `request`, and with the problem's own `loss_error`."""
    margin = normal_multiple(request.confidence) * getattr(problem, "loss_error", 0.0)
    samples = outcome.inner_samples * getattr(problem, "sample_share", 1)
    # Rounding up may not pass a budget that was kept.
    counted = min(math.ceil(samples), max(request.budget, round(samples)))
    return replace(outcome, inner_samples=counted, loss_margin=math.hypot(outcome.loss_margin, margin))
