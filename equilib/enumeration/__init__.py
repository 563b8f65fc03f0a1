"""Several equilibria of one problem, and whether they are all of them."""
