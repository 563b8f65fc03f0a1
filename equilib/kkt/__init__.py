"""What all algorithms share: presolve, scaling, the Newton system, residuals and certificates."""
