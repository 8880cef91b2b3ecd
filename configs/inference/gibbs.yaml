# An empty value takes the model's default.
name: gibbs
warmup: null  # chains run until they converge, unless warmup or thin is given
draws: null
chains: null
thin: null
max_seconds: null  # the most time to spend on extending chains that have not converged
prune: null
polya_gamma: null
