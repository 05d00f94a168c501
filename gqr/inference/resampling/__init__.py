"""Inference by solving the second stage again. Read draws first (how many, and the seed), then any of: bootstrap
(random weights of the clusters) and its reweighting; jackknife (without each cluster); wild (the wild cluster
bootstrap) and its fixed_effect_correction; permutation, its assignments and its permutation_interval; placebos (the
errors of a synthetic control)."""
