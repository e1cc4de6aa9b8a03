"""The estimate and the rules by which a fit ends."""
