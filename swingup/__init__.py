"""Swings a cart-pole up into a region that roa_cert has proved for its LQR."""

from swingup.controller.design import Controller, design
from swingup.controller.starts import StartProof, prove_starts
from swingup.output.figures import plot
from swingup.output.summary import summarise
from swingup.plant.bounds import arrival_energy, speed_bound, travel_bound
from swingup.plant.cart_pole import CartPole
from swingup.proof.balance import NoProof
from swingup.simulation.run import Run
from swingup.simulation.simulator import simulate

__all__ = [
    "CartPole",
    "Controller",
    "NoProof",
    "Run",
    "StartProof",
    "arrival_energy",
    "design",
    "plot",
    "prove_starts",
    "simulate",
    "speed_bound",
    "summarise",
    "travel_bound",
]
