"""What a proxy is told about a book."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Part:
    """A share of the loss that depends only on some of a scenario's columns."""

    factors: tuple[int, ...]
    driver: tuple[float, ...] | None = None
    """Weights of the one combination of `factors` that matters most, if known."""
    bends: tuple[float, ...] = ()
    """Values of the driver, or of the only factor, around which the loss curves sharply."""
    kinks: tuple[float, ...] = ()
    """Values at which its slope jumps."""
    spots: tuple[float, ...] = ()
    """Today's values of the first factors, which are prices. The rest are states."""
