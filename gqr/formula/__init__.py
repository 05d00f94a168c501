"""From a formula's text to a `Spec`: the terms of each stage. No data are read here.

Read in this order: spec (the parts of a formula), tokens, terms (R's algebra of terms), factors (a name or a call as
Python code), and then what factors uses: precedence, guard (what that code may do), analysis, and their lists in
allowed_names and library_names. Two files serve all later steps: columns (the record of each column of the design) and
selection (which columns a user means by a name). outcomes makes a formula for each of several outcomes.
"""
