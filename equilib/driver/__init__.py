"""The one driver: it owns the loop, the limits, the history, the callback and the verdict."""
