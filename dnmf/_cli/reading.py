"""From a command's flags to the matrix that they name."""

from argparse import Namespace

from dnmf import _progress
from dnmf._cli.read_options import READ_OPTIONS
from dnmf._formats.matrix import Features, Matrix, Purpose
from dnmf._formats.readers.read import Reader
from dnmf._settings import masks_nan


def read_input(
    options: Namespace,
    model: Features | None = None,
    purpose: Purpose = "transform",
    is_for_fit: bool = False,
) -> Matrix:
    """Raw text is prepared as the model's was, if there is a model.

    `is_for_fit` is as in `Reader`.
    """
    given = {name: getattr(options, name) for name in READ_OPTIONS if name in options}
    reader = Reader(
        model,
        purpose,
        keep_missing=masks_nan(getattr(options, "mask", None)),
        usual=getattr(options, "usual", {}),
        is_for_fit=is_for_fit,
        batch=getattr(options, "batch", None) or None,
    )
    storage_options = getattr(options, "storage_options", None)
    with _progress.wanted(False if options.quiet else getattr(options, "progress", None)):
        found = reader.of(options.input, storage_options=storage_options, **given)
    # The fit will refuse too high a rank. Log nothing before that, so the error stands alone.
    too_high = (getattr(options, "rank", None) or 0) > min(found.matrix.data.shape)
    return found.matrix if too_high else found.reported()
