"""Certifies a grid of parameters or LQR weights, into a table and a heat map."""

from roa_cert.sweeps.run import sweep

__all__ = ["sweep"]
