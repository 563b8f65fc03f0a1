"""Sparse elimination without pivoting: the order, the pattern of the factors, the arithmetic."""
