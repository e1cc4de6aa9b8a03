"""Quadratic programs and KKT systems, dense or sparse: plain arrays in and out."""
