# The No-U-Turn sampler. An empty value takes the model's default.
name: nuts
warmup: null
draws: null
chains: null
thin: null
acceptance: null  # the rate that the step size aims at; higher gives fewer divergences
