"""Passes over a matrix: panels, reductions, memory and lost workers. It knows of no solver.

source    any array → recipes, one for each panel of rows
shelf     one worker's panels, and its share of a pass
local     the one shelf of this process          cluster   a shelf on each Dask worker
engine    `Engine.run(job)`: the only way in
"""
