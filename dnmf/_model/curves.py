"""A fit's history as named curves, for the plots and the report."""

from typing import TypeAlias

from dnmf._model.model import Model

Curves: TypeAlias = dict[str, list[float]]


def convergence(result: Model) -> Curves:
    curves = {"relative error": [record.relative_error for record in result.history]}
    if result.settings["loss"] != "frobenius" or result.objective != result.loss:
        curves["objective"] = [record.objective for record in result.history]
    return curves


def diagnostics(result: Model) -> Curves:
    """Empty if the fit recorded none."""
    found = [record.diagnosis for record in result.history if record.diagnosis]
    curves = {
        "projected gradient": [each.projected_gradient for each in found],
        "complementarity": [each.complementarity for each in found],
        "condition of W's Gram matrix": [each.condition_W for each in found],
        "condition of H's Gram matrix": [each.condition_H for each in found],
    }
    return curves if found else {}
