"""Inner loops that several solvers share."""
