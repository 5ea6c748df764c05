"""From what users have to a `Problem`: files, notations, equilibria and the LQR."""
