# An empty value takes the model's default.
name: gibbs
warmup: null
draws: null
chains: null
thin: null
prune: null
polya_gamma: null
