"""How far to go: line searches and the trust-radius rule."""
