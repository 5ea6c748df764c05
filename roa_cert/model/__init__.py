"""What is certified: expressions, the problem, its equilibrium and its controller."""
