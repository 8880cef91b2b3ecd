"""What `run` can do: one module for each value of `task`."""
