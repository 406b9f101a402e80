"""One object for each loss. It owns all that depends on β."""

from dnmf._losses.base import Loss
from dnmf._losses.divergence import Divergence
from dnmf._losses.frobenius import Frobenius


def loss_of(beta: float, weighted: bool = False) -> Loss:
    return Frobenius() if beta == 2 and not weighted else Divergence(beta, weighted)
