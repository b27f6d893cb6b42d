"""The paper's monitors: a logistic regression at each date, by maximum likelihood or with the lasso."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, flag, number, one_of, whole_number
from torchrisk.monitoring.store import MOST_NUMBERS, PathStore
from torchrisk.proxies.logistic import LogisticFit
from torchrisk.simulation import Progress


class Logit:
    """Maximum likelihood on the factors, and with `degree` 2 on their squares too."""

    name = "logit"

    def __init__(self, *, degree: int = 1) -> None:
        self.degree = whole_number("monitor.degree", degree, most=2)
        self.penalty: float | None = 0.0
        self.folds, self.criterion, self.sparse = 5, "deviance", False

    def fit(
        self,
        store: PathStore,
        threshold: float,
        trainer: Mapping[str, Any],
        progress: Progress,
        penalties: Tensor | None = None,
    ) -> tuple[LogisticFit, list[str]]:
        """The fit from the first date on which the store has paths, and warnings. `penalties` [dates] fix those."""
        from torchrisk.training import logistic
        from torchrisk.training.trainer import fit as run

        dates = range(int(store.first_dates.min()), len(store.times) - 1)
        if (size := len(dates) * len(store) * (1 + self.degree * len(store.factors))) > MOST_NUMBERS:
            raise InputError(
                f"the logit's design would hold {size:.1e} numbers, and the limit is {MOST_NUMBERS:.0e}. "
                "Use fewer paths or steps, or monitor=smooth"
            )
        present = store.first_dates <= torch.tensor(dates, device=store.times.device)[:, None]
        states = (store.observed(date)[paths] for date, paths in zip(dates, present, strict=True))
        fit = LogisticFit(store.times[dates.start : dates.stop], store.horizon, states, self.degree)
        design = torch.stack([fit.design(row, store.observed(date)).T.float() for row, date in enumerate(dates)])
        design *= present[:, None]
        labels = (store.losses().mean(dim=0) >= threshold).float()
        is_searched = self.penalty is None and penalties is None
        fit.penalties += (self.penalty or 0.0) if penalties is None else penalties
        selection = logistic.Selection(self.folds, self.criterion, self.sparse) if is_searched else None
        module = logistic.LogisticTraining(fit, design, labels, present, selection, self.sparse)
        module.report = functools.partial(progress, "Fitting")
        run(module, trainer, store.times.device)
        fit.requires_grad_(False)
        warnings = _label_warnings(fit, design, labels, present)
        return fit, warnings + ["The logit did not converge at every date."] * (not module.converged)


class Lasso(Logit):
    """The logit with a `penalty` on the absolute standardised coefficients, against the sum of the log likelihoods.

    By default each date's penalty is picked by cross-validation over `folds`, by the `criterion` "deviance" or
    "error" (the paper's share of wrong labels). `sparse` takes the greatest penalty within a standard error of the
    best, and then fits the functions that it keeps without a penalty.
    """

    name = "lasso"

    def __init__(
        self,
        *,
        degree: int = 1,
        penalty: float | None = None,
        folds: int = 5,
        criterion: str = "deviance",
        sparse: bool = False,
    ) -> None:
        super().__init__(degree=degree)
        self.penalty = None if penalty is None else number("monitor.penalty", penalty, least=0)
        self.folds = whole_number("monitor.folds", folds, least=2, most=20)
        self.criterion = one_of("monitor.criterion", criterion, ("error", "deviance"))
        self.sparse = flag("monitor.sparse", sparse)


def _label_warnings(fit: LogisticFit, design: Tensor, labels: Tensor, present: Tensor) -> list[str]:
    if labels.min() == labels.max():
        share = "Every" if labels[0] else "No"
        return [
            f"{share} path's loss reaches the threshold, so the monitor is constant. Check the threshold, or add paths."
        ]
    is_right = ((fit.coefficients[:, None].float() @ design)[:, 0] > 0) == (labels > 0)
    if separated := int((is_right | ~present).all(dim=1).sum()):
        return [f"The labels are perfectly separated at {separated} dates, where the intervals are wide. Add paths."]
    return []
