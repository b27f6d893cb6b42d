import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from torchrisk.measures import LossDistribution, Moments

ALL = [
    tr.ValueAtRisk(0.8),
    tr.ExpectedShortfall(0.8),
    tr.LossProbability(1),
    tr.ExcessLoss(1),
    tr.TrackingError(1),
    tr.MeanLoss(),
    tr.Expectation(torch.abs),
]
LOSSES = st.lists(st.integers(-50, 50), min_size=1, max_size=40)


@pytest.mark.parametrize("weights", [None, [0.3] * 5])
def test_five_losses_at_three_quarters(weights):
    values = [measure([4, 0, 2, 1, 3], weights) for measure in (tr.ValueAtRisk(0.75), tr.ExpectedShortfall(0.75))]
    assert values == pytest.approx([3, 3.8])


@pytest.mark.parametrize(("count", "level", "var"), [(10, 0.9, 8), (50, 0.99, 49), (100, 0.55, 54)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_tail_is_never_empty_whatever_the_rounding(count, level, var, weighted):
    losses, weights = list(range(count)), [1] * count if weighted else None
    assert tr.ValueAtRisk(level)(losses, weights) == var
    assert tr.ExpectedShortfall(level)(losses, weights) == pytest.approx(np.mean(losses[min(var + 1, count - 1) :]))


def test_a_quantile_of_more_than_two_to_the_24_losses():
    count = 2**24 + 1000
    assert tr.ValueAtRisk(0.99)(torch.arange(count, 0, -1)) == np.ceil(0.99 * count)


@given(LOSSES, st.floats(0.01, 0.99))
def test_var_is_numpys_lower_quantile_and_es_the_least_of_rockafellars_function(losses, level):
    var = tr.ValueAtRisk(level)(losses)
    assert var in np.quantile(losses, [level - 1e-9, level], method="inverted_cdf")
    bounds = [at + np.maximum(np.array(losses) - at, 0).mean() / (1 - level) for at in losses]
    assert tr.ExpectedShortfall(level)(losses) == pytest.approx(min(bounds))


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 4)), min_size=1).filter(lambda p: any(w for _, w in p)))
def test_a_weight_counts_as_repeats(pairs):
    losses, weights = zip(*pairs, strict=True)
    for measure in ALL:
        assert measure(losses, weights) == pytest.approx(measure(np.repeat(losses, weights)))


@pytest.mark.parametrize("shift", [None, 0.5])
def test_intervals_cover_a_normal_loss_plain_or_importance_sampled(shift):
    point = stats.norm.ppf(0.8)
    truths = [point, stats.norm.pdf(point) / 0.2, stats.norm.sf(1), stats.norm.pdf(1) - stats.norm.sf(1), 2, 0, 0.79788]
    generator, hits = np.random.default_rng(1), np.zeros(len(ALL))
    for _ in range(400):
        losses = generator.normal(shift or 0, size=3000)
        distribution = LossDistribution(losses, shift and np.exp(-shift * losses))
        intervals = [measure.interval(distribution, 0.95) for measure in ALL]
        hits += [low <= truth <= high for (low, high), truth in zip(intervals, truths, strict=True)]
    assert np.all(np.abs(hits / 400 - 0.95) < 0.04), hits


def test_a_probability_with_no_hits_keeps_a_width():
    interval = tr.LossProbability(5).interval(LossDistribution(np.zeros(1000)), 0.95)
    assert interval == pytest.approx(stats.binomtest(0, 1000).proportion_ci())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.ValueAtRisk(99), "between 0 and 1"),
        (lambda: tr.ExcessLoss(float("nan")), "finite"),
        (lambda: tr.MeanLoss()([1, float("nan")]), "1 of the 2 losses"),
        (lambda: tr.MeanLoss()([]), "empty"),
        (lambda: tr.MeanLoss()([1, 2], [1]), "2 losses but 1 weights"),
        (lambda: tr.MeanLoss()([1, 2], [2, -1]), "negative"),
        (lambda: tr.Expectation(torch.sum)([1, 2]), "for each loss"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


@given(st.integers(1, 29))
def test_moments_merge_to_those_of_all_samples(cut):
    samples = 1e6 + torch.randn(3, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(cut))
    merged = Moments.empty(3, samples.device).merge(Moments.of(samples[:, :cut])).merge(Moments.of(samples[:, cut:]))
    assert merged.count.tolist() == [30] * 3
    torch.testing.assert_close(merged.mean, samples.mean(dim=1), rtol=1e-14, atol=0)
    torch.testing.assert_close(merged.variance, samples.var(dim=1))
