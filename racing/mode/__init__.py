"""One cause's posterior: its density, its geometry, and the search for its mode."""
