"""Melly and Pons's minimum distance estimator.

Read in this order: estimator, then panel_models (the instruments of each `model=`). common_slopes is its second stage
under `slopes="common"`, and instrumented_slopes its first stage under `slopes="instrumented"`.
"""
