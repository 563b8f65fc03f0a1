"""Graphs of scalar operations: their derivatives, and the tapes that evaluate them."""
