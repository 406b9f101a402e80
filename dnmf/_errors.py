"""What dnmf raises and warns of, beside `ValueError` for bad input."""

import inspect
import warnings


class ClusterError(RuntimeError):
    """The cluster cannot go on with the fit. The same call may well succeed later."""


class GapError(ValueError):
    """A value is missing. Only some calls can be told to expect that."""


class EmptyError(ValueError):
    """The input has no rows. That is no failure for `update` or `transform`."""


class ConvergenceWarning(UserWarning):
    """The fit reached `max_iter` while it was still improving by more than `tol`."""


class Terminated(SystemExit):
    """A signal asked the process to end."""


def exit_on_signal(number: int, frame: object) -> None:
    """End the process as the signal would, but run the `finally` blocks on the way."""
    raise Terminated(128 + number)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called dnmf, however deep within it this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("dnmf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
