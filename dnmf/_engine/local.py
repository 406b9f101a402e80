"""No client: this process is the only worker."""

from typing import Any

import dask.threaded

from dnmf._engine.ledger import Ledger
from dnmf._engine.memory import Host
from dnmf._engine.shelf import Job, Shelf
from dnmf._engine.source import Source
from dnmf._engine.sums import Sums


class ThisProcess:
    def __init__(self, host: Host, source: Source) -> None:
        self._host, self._source = host, source
        self._shelf = Shelf()
        self._inputs: dict[Any, Any] = {}

    def hosts(self) -> list[Host]:
        return [self._host]

    def run(self, job: Job, ledger: Ledger, numbers: list[int], aside: Any) -> Sums:
        ledger.enrol(self.hosts())
        return self._shelf.work(job, ledger.share(self._host.name, numbers, aside), self.shared())

    def shared(self) -> dict[Any, Any]:
        if missing := list(self._source.shared - self._inputs.keys()):
            values = dask.threaded.get(self._source.shared_graph(), missing)
            self._inputs.update(zip(missing, values, strict=True))
        return self._inputs

    def clear(self) -> None:
        self._shelf = Shelf()

    def close(self) -> None:
        self.clear()
        self._inputs.clear()
