"""A leader, who moves before the players: what it states, and how its model is solved."""
