"""A fit in a file, which `Results.save` writes and `Results.load` reads.

Read in this order: file_format (the file, its version and its checksum), schema (every record and field that it may
hold), encoding (how values become JSON and arrays), second_stage (what is kept of a `Solution`).
"""
