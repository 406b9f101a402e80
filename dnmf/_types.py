"""Type aliases that every module shares."""

from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

if TYPE_CHECKING:
    from distributed import Client as Client
else:  # a fit with no cluster should not wait for that import
    Client = Any
