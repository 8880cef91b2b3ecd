"""Many simulated replicates as one program."""
