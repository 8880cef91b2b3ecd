"""The latent-time model: its kernels, noise, warp, likelihood and curves."""
