"""Models from sympy, numpy functions and python-control."""
