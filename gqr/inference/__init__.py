"""Covariances, tests and bands, written once on the clusters' influences."""
