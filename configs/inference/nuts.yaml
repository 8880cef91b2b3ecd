# The No-U-Turn sampler. An empty value takes the model's default.
name: nuts
warmup: null  # chains run until they converge, unless warmup or thin is given
draws: null
chains: null
thin: null
max_seconds: null  # the most time to spend on extending chains that have not converged
acceptance: null  # the rate that the step size aims at; higher gives fewer divergences
prune: null
