"""Run the sample and first-stage steps on each partition of a Dask frame."""
