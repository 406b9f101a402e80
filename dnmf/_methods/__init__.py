"""One file for each method, and what methods share: the survey, starts, extrapolation, moves.

A method supplies a step for W, which runs on each panel of A, and a step for H, which runs on
each block of it. It never runs a pass itself, and does not know where the panels or blocks lie.
"""
