"""Cheap stand-ins for a book's loss, as nn.Modules, and their files."""

from torchrisk.proxies.basis import Basis, Combined
from torchrisk.proxies.hinges import Hinges
from torchrisk.proxies.linear import LinearProxy
from torchrisk.proxies.monitor import Assessment, Monitor
from torchrisk.proxies.neural import Network, NeuralProxy
from torchrisk.proxies.outside import ClosedFormPrices, Functions
from torchrisk.proxies.parts import Part
from torchrisk.proxies.polynomials import CrossTerms, Polynomials
from torchrisk.proxies.ranked import Ranked
from torchrisk.proxies.splines import Splines
from torchrisk.proxies.storage import load
from torchrisk.proxies.value_proxy import ValueProxy

__all__ = [
    "Assessment",
    "Basis",
    "ClosedFormPrices",
    "Combined",
    "CrossTerms",
    "Functions",
    "Hinges",
    "LinearProxy",
    "Monitor",
    "Network",
    "NeuralProxy",
    "Part",
    "Polynomials",
    "Ranked",
    "Splines",
    "ValueProxy",
    "load",
]
