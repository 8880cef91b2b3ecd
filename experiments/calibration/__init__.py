"""Whether samplers, intervals and checks are right."""
