"""The estimate and the rules for methods whose iterates are all feasible."""
