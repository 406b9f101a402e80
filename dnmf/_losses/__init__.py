"""The losses. All that depends on the β of the beta divergence belongs to a `Loss` object."""

from dnmf._losses.base import Loss
from dnmf._losses.divergence import Divergence
from dnmf._losses.frobenius import Frobenius


def loss_of(beta: float, weighted: bool = False) -> Loss:
    return Frobenius() if beta == 2 and not weighted else Divergence(beta, weighted)
