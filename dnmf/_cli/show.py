"""`dnmf show`, apart from the other commands so that it need not import what they do."""

from argparse import Namespace

import dnmf
from dnmf._cli import answers
from dnmf._formats.places import Place
from dnmf._formats.stored import outline
from dnmf._model.outline import Outline


def show(options: Namespace) -> answers.Answer:
    stored = outline.read(Place.of(options.model, options.storage_options))
    is_weighed = options.by == "distinct" and stored.extras["column_weights"] is not None
    if options.rows is None and not is_weighed:
        return answers.components(Outline._of(stored, stored.Ht), options.top, options.by)

    from dnmf._model.findings import scan_rows

    model = dnmf.load(options.model, storage_options=options.storage_options)
    found = None if options.rows is None else scan_rows(model._W, model._Ht, options.rows)
    return answers.components(model, options.top, options.by, found)
