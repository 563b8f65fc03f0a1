"""Whether each player is at its best, where the first-order conditions hold."""
