"""gqr's speed, measured beside its peers in one run."""
