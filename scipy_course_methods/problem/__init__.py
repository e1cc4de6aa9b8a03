"""The problem as the algorithms see it: the objective, its differences, the feasible set."""
