"""The very command lines in deploy/, as processes on loopback."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from importlib.metadata import files
from pathlib import Path

import dask
import numpy as np
import pytest
import yaml
import zarr
from support import planted, true_error

import dnmf

ROOT = Path(__file__).parent.parent
DEPLOY = ROOT / "deploy"
PATH = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
A = planted(400, 130, dtype=np.float32) + np.random.default_rng(0).random((400, 130), np.float32)


def manifests(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


@pytest.fixture
def folder(tmp_path):
    zarr.create_array(tmp_path / "corpus.zarr", data=A, chunks=(100, 130))
    return tmp_path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@contextmanager
def running(folder, run, scheduler, worker, fit, settings):
    """Run the three, with only their host, ports and paths changed, and a short fit.

    Yields the fit's log and the scheduler's HTTP port, while the cluster is still up.
    """
    ports = {"8786": free_port(), "8787": free_port()}

    def local(text):
        text = re.sub(r"(?<=--host )scheduler|\bscheduler(?=:)", "127.0.0.1", text)
        text = re.sub(r"\b878[67]\b", lambda port: ports[port[0]], text)
        return re.sub(r"(?<!\S)/(input|output|data)\b", str(folder), text)

    settings = {name: local(value) for name, value in settings.items()}
    scheduler, worker, fit = (shlex.split(local(line)) for line in (scheduler, worker, fit))
    assert scheduler[scheduler.index("--host") + 1] == "127.0.0.1"
    assert scheduler[scheduler.index("--dashboard-address") + 1].startswith("127.0.0.1:")
    environment = os.environ | PATH | settings
    with ExitStack() as stack:
        for words in (scheduler, worker):
            log = stack.enter_context((folder / f"{words[1]}.log").open("w"))
            process = subprocess.Popen(words, env=environment, cwd=folder, stderr=log)
            stack.callback(stack.enter_context(process).terminate)
        paths = [settings["DASK_CONFIG"]] if "DASK_CONFIG" in settings else []
        with dask.config.set(flattened(dask.config.collect(paths, settings))):
            code, _, log = run(*fit[1:], "--max-iter", 3)
        assert (fit[0], code) == ("dnmf", 0), log
        yield log, ports["8787"]


def flattened(config, prefix=""):
    """So that each setting replaces only itself."""
    if not isinstance(config, dict):
        return {prefix[:-1]: config}
    return {k: v for key in config for k, v in flattened(config[key], f"{prefix}{key}.").items()}


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
@pytest.mark.slow
def test_compose(protocol, folder, run):
    services = manifests("compose.yaml")[0]["services"]
    assert not any("ports" in service for service in services.values())
    settings = services["fit"]["environment"]
    if protocol == "tls":
        manual = (ROOT / "docs" / "clusters.md").read_text("utf-8")
        subprocess.run(
            re.search(r"```sh\n(openssl.*?)```", manual, re.S)[1], shell=True, cwd=folder
        )
        (folder / "tls.yaml").write_text(
            (DEPLOY / "tls.yaml").read_text().replace("/tls", str(folder))
        )
        settings["DASK_CONFIG"] = str(folder / "tls.yaml")
    lines = (services[name]["command"] for name in ("scheduler", "worker", "fit"))
    with running(folder, run, *lines, settings) as (log, _):
        assert "1 worker(s), 2 thread(s)" in log
    assert re.search(
        rf"Start worker at: +{protocol}://127\.0\.0\.1", (folder / "worker.log").read_text()
    )
    model = dnmf.load(folder / "model")
    assert model.relative_error == pytest.approx(true_error(A, model), abs=1e-4)


@pytest.mark.slow
def test_the_dask_job_fits_and_the_operator_can_scale_it_down(folder, run):
    manifest, policy = manifests("kubernetes/daskjob.yaml")
    job = manifest["spec"]
    pods = job["cluster"]["spec"]["scheduler"], job["cluster"]["spec"]["worker"], job["job"]
    containers = [pod["spec"]["containers"][0] for pod in pods]
    # As the operator and Kubernetes set them.
    settings = {"DASK_SCHEDULER_ADDRESS": "tcp://scheduler:8786", "DASK_WORKER_NAME": "worker-1"}
    settings |= {"POD_IP": "127.0.0.1"}
    settings |= {
        v["name"]: v["value"] for each in containers for v in each.get("env", ()) if "value" in v
    }
    lines = (" ".join(container["args"]) for container in containers)
    lines = (re.sub(r"\$\((\w+)\)", lambda name: settings[name[1]], line) for line in lines)
    with running(folder, run, *lines, settings) as (log, port):
        assert "1 worker(s), 4 thread(s)" in log
        with closing(HTTPConnection("127.0.0.1", int(port))) as connection:
            connection.request("POST", "/api/v1/retire_workers", json.dumps({"n": 1}))
            retired = json.load(connection.getresponse())
    assert [worker["name"] for worker in retired.values()] == ["worker-1"]
    assert len(dnmf.load(folder / "results" / "model").H) == 120
    served = {port["name"]: port["port"] for port in pods[0]["service"]["ports"]}
    assert served["http-dashboard"] == 8787  # the operator looks it up by this name
    assert {"port": 8787, "protocol": "TCP"} in policy["spec"]["ingress"][1]["ports"]


@pytest.fixture
def night(folder, run):
    """The CronJob's script. The `dnmf` that it ends in runs in this process, to save a start."""
    pod = manifests("kubernetes/cronjob.yaml")[0]["spec"]["jobTemplate"]["spec"]["template"]
    container, echo = pod["spec"]["containers"][0], folder / "bin" / "dnmf"
    echo.parent.mkdir()
    echo.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)

    def night(number, **given):
        settings = {each["name"]: each.get("value") for each in container["env"]}
        settings |= {"INPUT": folder / "corpus.zarr", "OUTPUT": folder, "COMMAND": "fit"} | given
        settings |= {"NIGHT": f"dnmf-nightly-{number}", "PATH": f"{echo.parent}:{os.defpath}"}
        words = subprocess.check_output(container["command"], env=settings, text=True)
        code, _, log = run(*words.splitlines())
        assert code == 0, log
        return log

    return night


def test_the_cron_job_resumes_on_a_retry_and_starts_from_the_last_model(folder, night):
    assert "Resuming" not in night(1, MODE="refit")
    assert "Resuming" in night(1, MODE="refit")
    zarr.open_array(folder / "corpus.zarr")[0] = 1
    assert "Resuming" not in night(2, MODE="refit")
    assert dnmf.load(folder / "model").settings["init"] == "given"
    assert os.listdir(folder / "checkpoints") == ["dnmf-nightly-2"]


def test_the_cron_job_finds_topics_by_default(folder, night):
    assert "{name: COMMAND, value: topics}" in (DEPLOY / "kubernetes/cronjob.yaml").read_text()
    for number, mode in enumerate(("update", "update", "refit")):
        texts = [
            f"{each} night{number} {'xy'[i % 2] * 2}{i}"
            for i, each in enumerate(["rain river", "warm bread"] * 4)
        ]
        (path := folder / "texts.txt").write_text("\n".join(texts))
        night(number, INPUT=path, COMMAND="topics", RANK="2", MODE=mode, OPTIONS="--format=text")
        model = dnmf.load(folder / "model")
        assert model.settings["weighting"] == "balanced"
        assert any({"rain", "river"} <= set(top) for top in model.top_features(3))


@pytest.mark.slow
def test_the_cron_job_updates_over_three_nights_and_a_retry_changes_nothing(folder, night):
    batches, stored = (
        np.split(planted(1200, 130, 8, dtype=np.float32), 3),
        zarr.open_array(folder / "corpus.zarr"),
    )
    for number, batch in enumerate(batches):
        stored[:] = batch
        assert "already" not in night(number)
        model = dnmf.load(folder / "model")
        assert "already" in night(number)
        retried = dnmf.load(folder / "model")
        np.testing.assert_array_equal(retried.H, model.H)
        assert retried._summary["rows"] == 400 * (number + 1)
    first = batches[0]
    assert np.linalg.norm(first - retried.transform(first) @ retried.H) < 0.05 * np.linalg.norm(
        first
    )
    with pytest.raises(subprocess.CalledProcessError, match="exit status 2"):
        night(4, MODE="upgrade")


def test_the_manifests_match_their_published_schemas():
    kubernetes = pytest.importorskip("kubernetes_validate", reason="needs the extra 'schemas'")
    import jsonschema

    def published(package, name):
        return next(f for f in files(package) if f.as_posix().endswith(name)).read_text("utf-8")

    def closed(schema):
        """Kubernetes drops a misspelt field without a word, so refuse it here."""
        if isinstance(schema, dict) and isinstance(schema.get("properties"), dict):
            schema.setdefault("additionalProperties", False)
            for each in schema["properties"].values():
                closed(each), closed(each.get("items"))
        return schema

    compose = json.loads(published("check-jsonschema", "vendor/compose-spec.json"))
    jsonschema.validate(manifests("compose.yaml")[0], compose)
    job, policy = manifests("kubernetes/daskjob.yaml")
    (version,) = yaml.safe_load(published("dask-kubernetes", "crds/daskjob.yaml"))["spec"][
        "versions"
    ]
    assert job["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    jsonschema.validate(
        job["spec"], closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    for manifest in (policy, *manifests("kubernetes/cronjob.yaml")):
        kubernetes.validate(manifest, "1.33", strict=True)
