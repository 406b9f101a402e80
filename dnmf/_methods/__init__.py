"""The NMF algorithms, one to a file, and the parts that they share.

A method supplies a step for W, which runs on each panel (a run of A's rows), and a step for H,
which runs on each block of Hᵀ's rows. A method never runs a pass over A itself, and does not know
where the panels or blocks lie.

The shared parts include the first pass over A (`survey`), initialization (`starts`), momentum
(`extrapolation`), and moving a component out of a poor local minimum (`relocation`).
"""
