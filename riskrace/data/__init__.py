"""Reading files, validating outcomes and encoding covariates."""
