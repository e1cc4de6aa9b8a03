"""Linear and quadratic subproblems: plain arrays in and out."""
