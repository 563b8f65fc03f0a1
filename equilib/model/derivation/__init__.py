"""From a model to its VI: the KKT conditions, their Jacobians, and the problem's data."""
