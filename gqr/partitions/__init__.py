"""Work on the data's groups a set at a time: all at once in memory, or partition by partition on Dask.

Read mapping first: `map_groups` is the way in, and all that data in memory need. For Dask, go on to dask_frames (the
shuffle and the tasks), first_pass (the levels that partitions must agree on), results (which stay on the workers),
first_stage (the reads that a fit takes), survey (what the bias correction pools), merge (one set of summaries from
theirs) and common_slopes (one regression over all partitions).
"""
