import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchrisk.noise import Stream
from torchrisk.noise.choices import Choices
from torchrisk.noise.streams import CPU


@given(st.lists(st.sampled_from([0.0, 1e-3, 0.3, 1.0, 7.0]), min_size=1, max_size=40).filter(any))
def test_items_come_as_often_as_their_weights_say(weights):
    weights, count = torch.tensor(weights, dtype=torch.float64), 100_003
    seen = torch.bincount(Choices(weights, CPU).draw(count, Stream(1).noise()), minlength=len(weights))
    low, high = stats.binom.interval(1 - 1e-7, count, (weights / weights.sum()).numpy())
    assert ((low <= seen.numpy()) & (seen.numpy() <= high)).all()
    assert seen.sum() == count


def test_draws_are_addressable_and_independent():
    choices, noise = Choices(torch.arange(1.0, 7.0), CPU), Stream(2).noise()
    first, second = choices.draw(60_000, noise), choices.draw(60_000, noise)
    assert torch.equal(first, choices.draw(60_000, Stream(2).noise()))
    for a, b in ((first, second), (first[1:], first[:-1]), (first[256:], first[:-256])):
        assert stats.chi2_contingency(torch.bincount(6 * a + b).view(6, 6).numpy()).pvalue > 1e-4
