"""Other people's code on our methods."""
