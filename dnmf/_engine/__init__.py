"""Passes over a matrix. dnmf plans them and Dask schedules them; no job is known here.

A *band* is a run of rows that is read at once, from whole chunks where it can be. It is worked on
in *panels*, which are small enough for the cache. A *partition* is a run of bands: one Dask task.
A *host* is a process that runs partitions, and a partition's *home* is the host where it lies.
"""
