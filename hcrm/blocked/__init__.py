"""The blocked sampler, which keeps the measures on a grid of cells and has no loop over events."""
