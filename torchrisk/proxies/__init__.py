"""Cheap stand-ins for a book's loss, as nn.Modules."""

from torchrisk.proxies.linear import Basis, LinearProxy
from torchrisk.proxies.parts import Part
from torchrisk.proxies.polynomials import Polynomials
from torchrisk.proxies.splines import Splines

__all__ = ["Basis", "LinearProxy", "Part", "Polynomials", "Splines"]
