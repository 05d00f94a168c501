"""`gqr.did(..., dose=)`: a treatment that has levels, and may change more than once. Read in this order:

paths    each unit's first dose, the date of its first change, and how far it has moved since
method   de Chaisemartin and D'Haultfœuille's comparisons, and the samples that they take
"""
