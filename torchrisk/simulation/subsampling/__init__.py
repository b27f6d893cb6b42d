"""Inner samples that price a few positions drawn at random, with control variates: Giles and Haji-Ali, 2 and 3."""

from torchrisk.simulation.subsampling.problem import Subsampled

__all__ = ["Subsampled"]
