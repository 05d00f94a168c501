"""The speed targets, measured beside the peers in one run."""
