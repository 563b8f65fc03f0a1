"""Expressions that behave as numpy arrays do, held as CasADi graphs."""
