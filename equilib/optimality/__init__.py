"""Whether a player can gain alone, at a point where the first-order conditions hold."""
