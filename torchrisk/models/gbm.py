"""Correlated geometric Brownian motion."""

from torchrisk.models.base import Model


class GBM(Model):
    """The usual name of a `Model` with no `dynamics`."""
