"""Step 1: read a formula into the terms of each stage."""
