"""What users hold: thin facades over inference and report."""
