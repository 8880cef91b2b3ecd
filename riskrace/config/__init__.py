"""From a user's settings to a complete, checked config."""
