"""Have numba compile for this processor's level, and not for its very model.

A compiled kernel serves only the target that it was made for. So one image can then hold the
kernels for every common processor. Python runs this file as it starts.
"""

import os
import platform
from pathlib import Path

_V3 = ["avx", "avx2", "bmi2", "f16c", "fma", "movbe"]
LEVELS = {  # the best first, each with the features that tell it
    "x86_64": {
        "x86-64-v4": [*_V3, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"],
        "x86-64-v3": _V3,
    },
    "aarch64": {"generic": []},
}.get(platform.machine(), {})


def settings_for(level: str) -> dict[str, str]:
    features = ",".join(f"+{feature}" for feature in LEVELS[level])
    return {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": features}


def _choose() -> None:
    """An older processor is left to compile for itself."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    for level, features in LEVELS.items():
        if flags.issuperset(features):
            os.environ.update(settings_for(level))
            return


if "NUMBA_CPU_NAME" not in os.environ:
    _choose()
elif os.environ["NUMBA_CPU_NAME"] in LEVELS:
    # Given a name alone, numba adds all of this processor's features, and no kernel would match.
    os.environ.update(settings_for(os.environ["NUMBA_CPU_NAME"]) | dict(os.environ))
