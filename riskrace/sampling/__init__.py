"""Random variates, the chain driver and convergence diagnostics."""
