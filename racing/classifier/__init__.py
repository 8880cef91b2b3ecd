"""Classification by delegate racing."""
