"""`dnmf.topics`."""

from typing import Any

from dnmf import _progress
from dnmf._fit.api import fit
from dnmf._formats.readers.keywords import keywords
from dnmf._formats.readers.read import Reader, is_readable
from dnmf._formats.traced import in_memory
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Asked, is_lazy
from dnmf._result import Result

# A word of one document tells nothing of topics, and the rarest of a large corpus cost more than
# they tell.
READING = {"clean": True, "min_df": 2, "max_features": 50_000}


def usual_weighting(fixed: Any) -> str | None:
    """A model's components that are to stay as they are hold only under its own weighting."""
    if not isinstance(fixed, Result):
        return "balanced"
    return "tfidf" if fixed._idf is not None else None


def topics(text: Any, r: int, **options: Any) -> Result:
    """Find r topics in a corpus. This is `read` and `fit`, with the best settings for text.

    The text is cleaned, its commonest 50,000 words that are in two or more documents are counted,
    and the counts are balanced.

    Args:
        text: Raw text in any form that `read` takes, or a matrix of word counts.
        r: The number of topics.
        **options: Those of `read` and of `fit`, such as `keep`, `stop_words` and `output`. They
            overrule the settings above.

    Example:
        >>> import dnmf
        >>> texts = ["rain on the river", "a river in the rain", "bread, warm", "warm fresh bread"]
        >>> sorted(map(sorted, dnmf.topics(texts, 2).top_features(2)))
        [['bread', 'warm'], ['rain', 'river']]
    """
    fitting = {name: options.pop(name) for name in keywords(fit) if name in options}
    fitting.setdefault("weighting", usual_weighting(fitting.get("fixed")))
    if not is_readable(text):
        return fit(text, r, **fitting, **options)
    asked = Asked(fitting["weighting"], fitting.get("batch"))
    reader = Reader(weighting=asked.weighting, usual=READING, is_for_fit=True, batch=asked.column)
    where = arguments.resources(fitting.get("client"), None)
    with where.as_current(), _progress.wanted(fitting.get("progress")):
        found = reader.of(text, storage_options=fitting.get("storage_options"), **options)
    return fit(found.reported() if is_lazy(text) else in_memory(found.reported()), r, **fitting)
