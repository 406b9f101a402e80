"""A fit's history as named curves, for the plots and the report."""

from typing import TypeAlias

from dnmf._model.model import Model

Curves: TypeAlias = dict[str, list[float]]

_DIAGNOSES = {
    "projected_gradient": "projected gradient",
    "complementarity": "complementarity",
    "condition_W": "condition of W's Gram matrix",
    "condition_H": "condition of H's Gram matrix",
}


def convergence(result: Model) -> Curves:
    curves = {"relative error": [record.relative_error for record in result.history]}
    if result.settings["loss"] != "frobenius" or result.objective != result.loss:
        curves["objective"] = [record.objective for record in result.history]
    return curves


def diagnostics(result: Model) -> Curves:
    """Empty if the fit recorded none."""
    found = [record.diagnosis for record in result.history if record.diagnosis]
    curves = {text: [getattr(each, name) for each in found] for name, text in _DIAGNOSES.items()}
    return curves if found else {}
