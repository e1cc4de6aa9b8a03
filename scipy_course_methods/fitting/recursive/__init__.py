"""Estimators that take the data one block at a time."""
