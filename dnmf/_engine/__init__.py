"""Passes over the matrix A, which dnmf plans and Dask schedules.

A *job* is a function of some rows of A. A *pass* runs one job on all rows, and its *total* is the
sum of what the job returns. The engine does not know what any job computes.

A *band* is a run of rows that is read at once, from whole chunks where it can be. The job gets a
band in *panels*, which are small enough for the processor's cache. A *partition* is a run of bands,
and is one Dask task.

The *driver* is the process that called dnmf. A *host* is a process that runs partitions, and a
partition's *home* is the host that holds its data. If H is too large for memory, Hᵀ is cut into
*blocks* of rows; see `factor.py`.
"""
