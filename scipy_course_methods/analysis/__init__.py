"""Compares, diagnoses and draws runs, and fits the methods to other libraries."""
