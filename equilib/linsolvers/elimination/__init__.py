"""Sparse L D U without pivoting: left-looking near the leaves, multifrontal near the root.

graph     the elimination tree and the column counts of an order
costs     the predicted time, and which columns go into dense fronts
ordering  the choice of an order, by minimum_degree or by METIS
fronts    the assembly tree, and its division among threads
symbolic  the pattern of the factors
numeric   their values
solves    the triangular solves
"""
