"""Seeded, addressable normals and scrambled Sobol points."""

from torchrisk.noise.sobol import Sobol
from torchrisk.noise.streams import Antithetic, Noise, Stream

__all__ = ["Antithetic", "Noise", "Sobol", "Stream"]
