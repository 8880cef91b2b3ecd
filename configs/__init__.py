"""The Hydra configs of riskrace, installed as the package ``riskrace_configs``."""
