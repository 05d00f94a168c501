"""Tables, figures and summaries, from plain records of fits.

Read in this order: record (the `Fit` that they all read), named_fits, names (labels), events (the dummies of an event
study), then tables/, figures/ or summary. arguments checks what tables and figures share, baseline is the untreated
groups' average, fixed_effects says which effects a fit has, intervals gives the ends of its intervals and bands, and
maketables lets that package read a fit.
"""
