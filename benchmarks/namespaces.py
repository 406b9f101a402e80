"""A cluster of separate hosts on this machine, made of Linux namespaces.

Each host has its own network stack, a link of limited speed, and its own disk at one path. The
process that builds them is the driver's host, so it must have been started under `ISOLATED`. No
address has a route out, and when that process ends, all the others end with it.
"""

import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

ISOLATED = [
    "unshare",
    *(["--map-root-user"] if hasattr(os, "geteuid") and os.geteuid() else []),
    *("--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"),
]
_SUBNET = "10.77.0"
_UNSEEN = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
SCHEDULER, BUCKET = f"tcp://{_SUBNET}.2:8786", f"http://{_SUBNET}.3:9000"


def can_be_made() -> bool:
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "tc"))):
        return False
    trial = (
        "ip link add name hub type bridge && ip link add name a type veth peer name b && "
        "tc qdisc add dev a root tbf rate 1gbit burst 1mb latency 1s"
    )
    return not subprocess.run([*ISOLATED, "sh", "-c", trial], capture_output=True).returncode


class Host:
    """With no `hub`, it is that switch itself. Number 1 is this process."""

    def __init__(self, number: int, disk: Path, hub: "Host | None" = None, rate: str = "") -> None:
        self.address, self._port, self._hub = f"{_SUBNET}.{number}", f"port{number}", hub
        self._log, self._pid = disk.parent / f"host-{number}.log", os.getpid()
        self._service: list[Any] = []
        self.process: subprocess.Popen[bytes] | None = None
        if number != 1:
            holder = ["unshare", "--net", "--mount", "sh", "-c", "echo; exec sleep infinity"]
            self._holder = subprocess.Popen(holder, stdout=subprocess.PIPE)
            self._holder.stdout.readline()
            self._pid = self._holder.pid
        self.run("ip", "link", "set", "lo", "up")
        self.run("mount", "-t", "tmpfs", "disk", disk)
        if hub is None:
            self.run("ip", "link", "add", "name", "hub", "up", "type", "bridge")
            return
        peer = "peer", "name", "eth0", "netns", self._pid
        hub.run("ip", "link", "add", "name", self._port, "master", "hub", "type", "veth", *peer)
        self.run("ip", "addr", "add", f"{self.address}/24", "dev", "eth0")
        for host, end in (self, "eth0"), (hub, self._port):
            limit = "tbf", "rate", rate, "burst", "1mb", "latency", "100ms"
            host.run("tc", "qdisc", "add", "dev", end, "root", *limit)
            host.run("ip", "link", "set", end, "up")

    def _inside(self, words: Any) -> list[str]:
        return ["nsenter", "-t", str(self._pid), "--net", "--mount", *map(str, words)]

    def run(self, *words: Any) -> str:
        return subprocess.check_output(self._inside(words), text=True)

    def serve(self, *words: Any) -> None:
        """Start the host's one Python program, or start it again if it has ended."""
        self._service = list(words) or self._service
        if self._service and not self.is_serving:
            with self._log.open("a") as log:
                command = self._inside([sys.executable, *self._service])
                self.process = subprocess.Popen(command, stdout=log, stderr=log)

    @property
    def is_serving(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def link(self, is_up: bool) -> None:
        self._hub.run("ip", "link", "set", self._port, "up" if is_up else "down")

    def die(self) -> None:
        """As when the power fails: its peers are told nothing."""
        self.link(False)
        self.process.kill()
        self.process.wait()

    def traffic(self) -> tuple[int, int]:
        """The bytes that it has received, and sent."""
        fields = Path(f"/proc/{self._pid}/net/dev").read_text().split("eth0:")[1].split()
        return int(fields[0]), int(fields[8])


class Network:
    """The driver, a scheduler, an S3 server with the bucket "bucket", and one-thread workers."""

    def __init__(
        self, folder: Path, workers: int, rate: str = "1gbit", memory: str = "2GB"
    ) -> None:
        if os.getpid() != 1:
            raise RuntimeError("This would change the machine's own network. Use `ISOLATED`.")
        self.folder, self.disk = folder, folder / "disk"
        self.disk.mkdir(parents=True)
        _keep_to_the_bucket(self.disk)
        hub = Host(0, self.disk)
        self.hosts = [Host(number, self.disk, hub, rate) for number in range(1, workers + 4)]
        self.driver, self.scheduler, self.storage, *self.workers = self.hosts
        self.storage.serve("-c", f"from {__name__} import serve_bucket; serve_bucket()")
        self.scheduler.serve("-m", "dask", "scheduler", "--host", SCHEDULER, *_UNSEEN)
        for worker in self.workers:
            sizes = "--nthreads", 1, "--memory-limit", memory, "--no-nanny"
            worker.serve(
                "-m", "dask", "worker", SCHEDULER, "--host", worker.address, *sizes, *_UNSEEN
            )
        self.mend()
        self.bucket.mkdir("bucket")

    @property
    def bucket(self) -> Any:
        import s3fs

        return s3fs.S3FileSystem(use_listings_cache=False)

    def share(self, name: str, hosts: list[Host]) -> Path:
        """A folder that these hosts have in common, as if by NFS."""
        (self.folder / name).mkdir()
        for host in hosts:
            host.run("mkdir", self.disk / name)
            host.run("mount", "--bind", self.folder / name, self.disk / name)
        return self.disk / name

    def serve_bucket(self, is_up: bool) -> None:
        self.storage.process.send_signal(signal.SIGUSR1 if is_up else signal.SIGUSR2)

    def mend(self) -> None:
        """Bring back whatever is down, as an operator would, and wait for it."""
        from distributed import Client

        for worker in self.workers if not self.scheduler.is_serving else ():
            worker.die()
        for host in self.hosts:
            host.link(True)
            host.serve()
        with Client(SCHEDULER, set_as_default=False, timeout=120) as client:
            while len(client.run(int, on_error="ignore")) < len(self.workers):
                time.sleep(0.2)
                for worker in self.workers:
                    worker.serve()
        while True:
            with suppress(OSError):
                self.bucket.ls("")
                return


def _keep_to_the_bucket(disk: Path) -> None:
    for name in [name for name in os.environ if name.upper().startswith("AWS_")]:
        del os.environ[name]
    os.environ |= {
        "AWS_ENDPOINT_URL": BUCKET,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(disk / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(disk / "none"),
        "NO_PROXY": "*",
        "no_proxy": "*",
        "TMPDIR": str(disk),
    }


def serve_bucket() -> None:
    """SIGUSR2 closes its port, and SIGUSR1 opens it again. The objects stay."""
    from moto.server import ThreadedMotoServer

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1, signal.SIGUSR2})
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    while True:
        server = ThreadedMotoServer(f"{_SUBNET}.3", 9000, verbose=False)
        server.start()
        signal.sigwait({signal.SIGUSR2})
        server.stop()
        signal.sigwait({signal.SIGUSR1})
