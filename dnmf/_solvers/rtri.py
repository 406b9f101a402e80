"""The rank-two residue iteration: the closed form for two columns, chosen greedily.

Liu and Zhou choose one pair of columns for all rows, which would take a round trip to every
worker for each pair. Here each row chooses its own.
"""

from dnmf._kernels.greedy import update_pairs
from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array


class GreedyPairs:
    def __init__(self, gram: Array) -> None:
        self.gram, self.lengths = unit_diagonal(gram)
        # One sweep's worth. The choosing costs more than the products, so a second does not pay.
        self.updates = -(-len(gram) // 2)

    def __call__(self, X: Array, cross: Array) -> None:
        alive = self.gram.diagonal() > 0
        scaled = X * (self.lengths * alive)
        gradient = (scaled @ self.gram - cross / self.lengths) * alive
        update_pairs(scaled, gradient, self.gram, self.updates)
        X[:] = scaled / self.lengths
