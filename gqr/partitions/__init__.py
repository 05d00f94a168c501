"""Work on the data's groups a set at a time: all at once in memory, or partition by partition on Dask."""
