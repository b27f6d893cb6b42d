"""Turns what a run has reached into figures and words."""

from typing import Any

from torchrisk.estimators.auto.contributions import contributions
from torchrisk.estimators.auto.correction import Correction
from torchrisk.estimators.auto.intervals import figure
from torchrisk.estimators.auto.rounds import RoundResult, Rounds
from torchrisk.estimators.auto.whole_proxy import whole_proxy
from torchrisk.estimators.base import Outcome, Request
from torchrisk.estimators.result import SAMPLING, SAMPLING_AND_BIAS
from torchrisk.measures import LossDistribution
from torchrisk.proxies import LinearProxy, Splines
from torchrisk.simulation import Sampler
from torchrisk.training.fitting import Fitter

# A proxy is poor if its error is this share of the tail's scale, and more than the noise could feign.
_POOR = 0.5
# Beyond this many scales, noise hides the tail's shape, and its bias cannot be estimated.
_MOST_NOISE = 2.0


def is_poor(reached: RoundResult) -> bool:
    correction = reached.correction
    return correction is not None and correction.usual.misfit > max(_POOR * reached.scale, correction.usual.noise)


def loss_distribution(reached: RoundResult) -> LossDistribution:
    """The proxy's, or if that is poor, that of the chosen scenarios' means."""
    if reached.correction is None or not is_poor(reached):
        return reached.pool.distribution
    return LossDistribution(reached.correction.halves.mean(dim=0), reached.correction.selection.weights)


def outcome_of(reached: RoundResult, rounds: Rounds, sampler: Sampler, request: Request, fitter: Fitter) -> Outcome:
    pool, fit, correction = reached.pool, reached.fit, reached.correction
    figures = [figure(measure, pool, correction, request.confidence) for measure in request.measures]
    intervals = [item.interval for item in figures]
    details: dict[str, Any] = {"rounds": rounds.count, "fresh_scenarios": pool.losses.numel()}
    where = ", drawn mostly from the tail" * reached.is_tilted + ", in strata" * pool.is_stratified
    warnings: list[str] = []
    covers, proxy = SAMPLING_AND_BIAS, None
    if fit is None or correction is None:
        details["exact_loss"] = True
        notes = [
            f"Nothing needs simulating, so the exact loss was integrated over {pool.losses.numel():,} scenarios{where}."
        ]
    else:
        parts = len(sampler.problem.parts)
        details |= {
            "parts": parts,
            "fit_samples": fit.inner_samples,
            "corrected_scenarios": len(correction.selection),
            "inner_samples": correction.samples,
            "proxy_error": correction.usual.misfit,
            "noise": correction.usual.noise,
            "tail_scale": reached.scale,
            "poor_proxy": is_poor(reached),
            "corrections": [item.correction for item in figures],
        }
        kind = "a network"
        if isinstance(fit.proxy, LinearProxy):
            details["functions"] = sum(term.coefficients.numel() for term in fit.proxy.terms)
            basis = "splines" if isinstance(fitter.recipe, Splines) else "the given basis"
            kind = f"{basis} ({details['functions']:,} functions)"
        notes = [
            f"Fitted {kind} to {parts:,} simulated part{'s' * (parts > 1)} on {fit.inner_samples:,} inner samples, "
            f"and integrated that proxy over {pool.losses.numel():,} scenarios{where}.",
            f"Corrected it in {len(correction.selection):,} scenarios of {correction.samples:,} inner samples each. "
            + _verdict(reached, correction),
        ]
        warnings += fit.warnings
        if correction.usual.noise > _MOST_NOISE * reached.scale:
            covers = SAMPLING
            warnings.append(
                "The inner samples are too noisy for this budget: a scenario's loss is known to about "
                f"{_rough(correction.usual.noise)}, and the tail's scale is {_rough(reached.scale)}. "
                "The intervals may not cover the bias. Raise the budget."
            )
        proxy = whole_proxy(sampler, fit, correction)
        notes += ["This proxy cannot be saved."] * (proxy is None)
    return Outcome(
        intervals,
        loss_distribution(reached),
        rounds.inner_samples,
        rounds.scenarios,
        covers,
        details,
        warnings,
        note="rough outside the tail" if is_poor(reached) else None,
        errors=[item.errors for item in figures],
        notes=notes,
        contributions=[] if rounds.positions is None else contributions(rounds.positions, reached, request, intervals),
        proxy=proxy,
    )


def _verdict(reached: RoundResult, correction: Correction) -> str:
    if correction.usual.misfit < correction.usual.noise / 2:
        return f"The proxy's error there is below their noise of {_rough(correction.usual.noise)}."
    size = f"The proxy is off by about {_rough(correction.usual.misfit)} there"
    if is_poor(reached):
        return f"{size}, which is poor, so the figures rest on the nested samples and the intervals are wider."
    return f"{size}, against a scale of {_rough(reached.scale)} in the tail."


def _rough(size: float) -> str:
    return f"{float(f'{size:.2g}'):,.12g}"
