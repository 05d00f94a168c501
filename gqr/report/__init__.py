"""Tables and figures, from plain records of fits."""
