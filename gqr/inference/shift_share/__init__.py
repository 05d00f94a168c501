"""Errors for a shift-share design, in which the sectors' shocks are what is random (Adão, Kolesár and Morales 2019).

Read in this order: errors (the formula), shares (the user's frame, matched to a fit's groups).
"""
