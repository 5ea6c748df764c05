"""The finders for flowpipes: they choose cells and steps, and the core's integrator proves them."""
