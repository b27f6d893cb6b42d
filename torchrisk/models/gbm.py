"""Correlated geometric Brownian motion."""

from torchrisk.models.base import Model


class GBM(Model):
    """Prices that follow dS/S = drift dt + vol dW, and grow at rate - dividend when risk-neutral."""
