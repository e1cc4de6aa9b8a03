"""Models of the Hessian: dense, sparse, matrix-free and quasi-Newton."""
