"""The estimate and the rules by which a constrained run ends."""
