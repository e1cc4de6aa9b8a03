"""The size of each variable: `Sizing` holds it, and the other modules estimate it."""
