"""The stochastic optimiser behind ``inference=map``, and its Laplace bands."""
