"""The steps composed into estimators: a short file for each paper."""
