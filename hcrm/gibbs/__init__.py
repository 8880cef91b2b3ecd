"""The marginal Gibbs sampler of the mixture hazards."""
