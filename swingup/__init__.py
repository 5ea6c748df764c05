"""Swings a cart-pole up into a region that roa_cert has proved for its LQR."""

from swingup.controller import Controller, NoProof, design
from swingup.plant import CartPole
from swingup.simulation import Run, simulate
from swingup.summary import summarise

__all__ = ["CartPole", "Controller", "NoProof", "Run", "design", "simulate", "summarise"]
