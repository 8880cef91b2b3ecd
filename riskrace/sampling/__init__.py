"""Random variates, the chain driver and convergence diagnostics."""

from riskrace.sampling.variates import crt, polya_gamma

__all__ = ["crt", "polya_gamma"]
