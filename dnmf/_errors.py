"""What dnmf raises and warns of, beside `ValueError` for bad input."""


class ReadError(OSError):
    """A chunk of the input could not be read, even after retries."""


class ClusterError(RuntimeError):
    """The cluster cannot go on with the fit. The same call may well succeed later."""


class ConvergenceWarning(UserWarning):
    """The fit reached `max_iter` while it was still improving by more than `tol`."""


class Terminated(SystemExit):
    """A signal asked the process to end."""


def exit_on_signal(number: int, frame: object) -> None:
    """End the process as the signal would, but run the `finally` blocks on the way."""
    raise Terminated(128 + number)
