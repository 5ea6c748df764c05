"""What is proved: the LQR's region by roa_cert, and the laws' algebra by sympy."""
