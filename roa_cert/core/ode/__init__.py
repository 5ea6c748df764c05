"""The validated integrator: sets of states, one step, and chains of steps and jumps."""
