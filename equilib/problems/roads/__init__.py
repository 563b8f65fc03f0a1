"""Road networks, and the equilibria of their traffic."""
