"""A file of every evaluation, from which an interrupted run is replayed."""
