"""Expressions that behave as numpy arrays do, held as graphs of array operations."""
