"""A first stage that is kept, in memory or in a file, and used again through `first_stage=`.

Read in this order: stored (what is kept), file_format (how it is written and read), reuse (the check that new data have
the same rows), version_1 (older files).
"""
