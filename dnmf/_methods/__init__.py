"""One file for each method, and what methods share: the survey, starts, extrapolation, moves.

A method turns its state into a job, and the job's total into its next state. It never runs a
pass itself, so several can share one.
"""
