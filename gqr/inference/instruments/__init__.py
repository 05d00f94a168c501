"""Inference with instruments. Read reduced_form first: strength (the F statistics) and anderson_rubin (sets that
allow weak instruments, found in acceptance) rest on it. weak_terms says which the default errors cannot test. Then
j_test, instrument_regression (what IV studies call the first stage), and group_strength (for slopes that are
instrumented within groups)."""
