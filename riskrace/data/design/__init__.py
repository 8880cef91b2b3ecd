"""From raw rows to the matrix that a model sees."""
