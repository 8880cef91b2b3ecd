"""Cross-validation, differences between models, and stacking."""
