"""Monte Carlo studies, and the comparison of solvers."""
