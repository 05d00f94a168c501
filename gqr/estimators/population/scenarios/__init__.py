"""From `before`, `after` and `among` to the change that each scenario makes in each term. Read in this order:

reading   what the user gave, checked against the fit
terms     the terms computed again in one part of the rows; `adoption` does that for a roll-out
changes   a scenario's change over all parts
among     which rows make up the population
"""
