"""From a command's flags to the matrix that they name."""

from argparse import Namespace

from dnmf._cli.read_options import READ_OPTIONS
from dnmf._formats.matrix import Matrix
from dnmf._formats.readers.read import read


def read_input(options: Namespace) -> Matrix:
    given = {name: getattr(options, name) for name in READ_OPTIONS if name in options}
    return read(options.input, **given)
