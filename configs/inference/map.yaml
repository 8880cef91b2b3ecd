# The posterior mode by stochastic gradient descent. An empty value takes the model's default.
name: map
gradient: null  # exact, or score
proposal: null  # of the score gradient: conditional, or prior as in the papers
particles: null  # draws of the rates for each row, in the score gradient
optimiser: null  # adam, or another of optax's
batch_size: null
learning_rate: null
max_steps: null
restarts: null
select: null  # how the number of sub-risks is chosen: auto, validation, bic, aic or none
laplace: null  # approximate credible bands
