"""Compliers' quantile effects, in a trial that is assigned by group and taken up by people (Abadie 2002).

With D for taking part and Z for the assignment, the compliers' share under t is

    F₁(t) = the IV slope of D·1{y < t} on D            with the treatment
    F₀(t) = the IV slope of (1 − D)·1{y < t} on 1 − D   without it

and the effect at τ is F₁⁻¹(τ) − F₀⁻¹(τ).

Read in this order: api (the call), shares (the grids of t, and each group's fits), inversion (from shares to
quantiles), estimator (the second stage and its errors).
"""
