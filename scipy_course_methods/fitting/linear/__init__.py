"""The linearised problem, min |r + J p|: Jacobians, their errors, and solvers for it."""
