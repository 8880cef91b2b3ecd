"""The Gibbs sampler of delegate racing."""
