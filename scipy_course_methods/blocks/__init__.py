"""The line searches and quadratic solvers as public functions."""
