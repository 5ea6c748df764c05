"""Swings a cart-pole up into a region that roa_cert has proved for its LQR."""

from swingup.bounds import arrival_energy, speed_bound, travel_bound
from swingup.controller import Controller, design
from swingup.figures import plot
from swingup.plant import CartPole
from swingup.proof import NoProof
from swingup.run import Run
from swingup.simulation import simulate
from swingup.summary import summarise

__all__ = [
    "CartPole",
    "Controller",
    "NoProof",
    "Run",
    "arrival_energy",
    "design",
    "plot",
    "simulate",
    "speed_bound",
    "summarise",
    "travel_bound",
]
