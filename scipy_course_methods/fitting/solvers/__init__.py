"""Gauss-Newton and Levenberg-Marquardt."""
