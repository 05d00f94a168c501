"""Step 2: the complete rows, sorted by group, and the columns that the terms give."""
