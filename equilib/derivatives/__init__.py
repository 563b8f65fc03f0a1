"""How an equilibrium moves with its data."""
