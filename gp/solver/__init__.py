"""The Laplace approximation, and the search for hyperparameters."""
