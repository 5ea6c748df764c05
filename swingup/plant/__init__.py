"""The cart-pole: its equations, its numbers and the bounds on its motion."""
