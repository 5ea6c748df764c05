"""Rules for levels of a Lyapunov function."""
