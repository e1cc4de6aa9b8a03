"""The cost of a fit: its loss, its noise, and the sizes of its variables."""
