"""Everything that only general constraints need."""
