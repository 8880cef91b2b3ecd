# An empty value takes the model's default.
name: gibbs
warmup: null  # chains run until they converge, unless warmup or thin is given
draws: null
chains: null
thin: null
max_seconds: null  # the time after which chains that have not converged stop
prune: null
polya_gamma: null
