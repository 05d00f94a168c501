"""Files and frames of every kind, as named columns that load on demand."""
