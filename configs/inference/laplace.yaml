# An empty value takes the model's default.
name: laplace
restarts: null  # further starts of the search for hyperparameters
max_steps: null  # evaluations of the evidence from each start
draws: null  # of the approximate posterior, for the bands
