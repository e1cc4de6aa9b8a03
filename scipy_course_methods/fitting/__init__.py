"""Least squares: batch fits with SciPy's interface, and estimators that take data in blocks."""
