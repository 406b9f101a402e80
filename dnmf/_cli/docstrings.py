"""The demo: topics in the docstrings of Python's standard library and of our dependencies."""

import json
import logging
import os
import re
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import dnmf
from dnmf._cli.clusters import local_cluster
from dnmf._result import Result
from dnmf._storage.scratch import in_temporary_folder

logger = logging.getLogger("dnmf")

# What `dnmf demo` prints last. `page` is the path of its report.
NEXT_STEPS = """Open the report in a browser: {page}

Then try your own text, as a folder of files or a table with a column "text":
    dnmf topics my-texts/ -r 20 -o model
    dnmf report model -o report.html --data my-texts/
`dnmf fit --help` has examples for counts, ratings and graphs."""


def _docstrings(min_characters: int = 100) -> Iterator[str]:
    """Yield the prose at the start of each docstring, if it is long enough to have a topic."""
    skipped = {"test", "tests", "idle_test", "site-packages", "dist-packages"}
    docstring = re.compile(r':\n\s*r?"""(.*?)"""', re.DOTALL)  # far quicker than parsing the code
    heading_or_example = re.compile(r"\n\s*(?:[\w ]+\n\s*-{4,}|>>>)")
    packages = "numpy", "scipy", "dask", "distributed", "zarr", "fsspec"
    specs = filter(None, map(find_spec, packages))
    roots = [Path(sysconfig.get_path("stdlib")), *(Path(str(spec.origin)).parent for spec in specs)]
    for root in roots:
        for path in sorted(root.rglob("*.py")):
            if skipped.isdisjoint(path.relative_to(root).parts):
                for found in docstring.findall(path.read_text("utf-8", "replace")):
                    if len(prose := heading_or_example.split(found, 1)[0]) >= min_characters:
                        yield prose


def place_for_the_report() -> Path:
    folder = Path.cwd() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix="dnmf-demo-"))
    return folder / "dnmf-demo.html"


@contextmanager
def fitted(output: str | None, page: Path, progress: bool | None) -> Iterator[Result]:
    with in_temporary_folder(), tempfile.TemporaryDirectory(prefix="dnmf-demo-") as folder:
        texts = Path(folder, "docstrings.jsonl")
        texts.write_text("\n".join(json.dumps({"text": text}) for text in _docstrings()))
        logger.info("Starting two workers. A first run also compiles the kernels.")
        with local_cluster(2):
            result = dnmf.topics(texts, 20, output=output, progress=progress)
            result.report(page, title="Topics in Python's docstrings", data=texts)
            yield result
