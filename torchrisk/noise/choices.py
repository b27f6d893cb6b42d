"""Random numbers of items, each in constant time whatever their count: Walker's alias method."""

from typing import Any

import numpy as np
import torch
from numpy import uint32, uint64
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.noise.compiled import kernel
from torchrisk.noise.kernels import LANES, philox
from torchrisk.noise.streams import CPU, Noise, Stream

_ONE = 2**31


class Choices:
    """Draws item i with a probability in proportion to `weights` [items].

    >>> Choices(torch.tensor([0.0, 2.0, 0.0]), CPU).draw(3, Stream(1).noise()).tolist()
    [1, 1, 1]
    """

    def __init__(self, weights: Tensor, device: torch.device) -> None:
        # With a power of two of slots, some bits of a word pick one exactly evenly.
        slots = 1 << (len(weights) - 1).bit_length()
        heights = (weights.double() * (slots / weights.double().sum())).tolist() + [0.0] * (slots - len(weights))
        low, high = ([slot for slot, height in enumerate(heights) if (height < 1) == side] for side in (True, False))
        likeliest = int(weights.argmax())
        rows = [(_ONE - 1 if height else 0, slot if height else likeliest) for slot, height in enumerate(heights)]
        while low and high:
            short, tall = low.pop(), high[-1]
            rows[short] = min(round(heights[short] * _ONE), _ONE - 1), tall
            heights[tall] -= 1 - heights[short]
            if heights[tall] < 1:
                low.append(high.pop())
        self._table = torch.tensor(rows, dtype=torch.int32).to(device)
        """For each slot: the chance in 2^31 that it stands for itself, and the item that it stands for otherwise."""

    def draw(self, count: int, noise: Noise) -> Tensor:
        """Independent items [count]."""
        device = self._table.device
        if device.type == "cpu":
            out = np.empty(count + -count % (2 * LANES), np.int64)
            _fill(out, self._table.numpy(), Stream(noise.seed()).address())
            return torch.from_numpy(out[:count])
        generator = torch.Generator(CPU if device.type == "meta" else device).manual_seed(noise.seed())
        slots, words = (
            torch.randint(most, (count,), generator=generator, dtype=torch.int32, device=device)
            for most in (len(self._table), _ONE - 1)
        )
        chances, others = self._table.index_select(0, slots).unbind(dim=1)
        return slots.where(words < chances, others).long()


@kernel
def _fill(out: NDArray[Any], table: NDArray[Any], address: NDArray[uint32]) -> None:
    k0, k1, stream = uint64(address[0]), uint64(address[1]), uint64(address[2])
    mask, slots, words = uint64(len(table) - 1), np.empty(2 * LANES, uint32), np.empty(2 * LANES, uint32)
    for chunk in range(out.size // (2 * LANES)):
        for lane in range(LANES):
            a, b, c, d = philox(uint64(lane), uint64(chunk), uint64(0), stream, k0, k1)
            slots[lane], slots[lane + LANES] = a & mask, b & mask
            words[lane], words[lane + LANES] = c >> uint64(1), d >> uint64(1)
        target = out[chunk * 2 * LANES : (chunk + 1) * 2 * LANES]
        for lane in range(2 * LANES):
            slot = slots[lane]
            other = table[slot, 1]
            # Arithmetic, because a branch here is a coin toss to the processor.
            target[lane] = other + (slot - other) * (words[lane] < table[slot, 0])
