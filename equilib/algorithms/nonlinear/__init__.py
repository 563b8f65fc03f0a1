"""Parts of the interior method for nonlinear games: scaling, curvature and the line search."""
