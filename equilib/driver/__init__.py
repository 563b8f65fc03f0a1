"""The steps of a solve, around any algorithm. Begin at `run.py`, which takes them in order."""
