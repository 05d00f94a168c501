"""The mark by which the replications know to label their output as simulated."""

import pandas as pd

# The name of a column in a file, and a key of `attrs` in a frame.
MARK = "simulated"


def marked(frame: pd.DataFrame) -> pd.DataFrame:
    frame.attrs[MARK] = True
    return frame
