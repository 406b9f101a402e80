"""The very command lines in deploy/, as processes on loopback."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from importlib.metadata import files
from pathlib import Path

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


def run_together(folder, scheduler, worker, fit, settings):
    """Start the three, with only their host, port and paths changed. Return the fit's log."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])

    def local(text):
        text = re.sub(r"(?<=--host )scheduler|\bscheduler(?=:)", "127.0.0.1", text)
        return re.sub(r"(?<!\S)/(input|output|data)\b", str(folder), text.replace("8786", port))

    environment = os.environ | PATH | {name: local(value) for name, value in settings.items()}
    scheduler, worker, fit = (shlex.split(local(line)) for line in (scheduler, worker, fit))
    assert scheduler[scheduler.index("--host") + 1] == "127.0.0.1"
    with ExitStack() as stack:
        for words in (scheduler, worker):
            process = stack.enter_context(subprocess.Popen(words, env=environment, cwd=folder))
            stack.callback(process.terminate)
        done = subprocess.run(fit, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_compose(protocol, folder, capfd):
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
    assert "1 worker(s), 2 thread(s)" in run_together(folder, *lines, settings)
    assert re.search(rf"Start worker at: +{protocol}://127\.0\.0\.1", capfd.readouterr().err)
    model = dnmf.load(folder / "model")
    assert model.relative_error == pytest.approx(true_error(A, model), abs=1e-4)


def test_dask_job(folder):
    job = manifests("kubernetes/daskjob.yaml")[0]["spec"]
    pods = job["cluster"]["spec"]["scheduler"], job["cluster"]["spec"]["worker"], job["job"]
    containers = [pod["spec"]["containers"][0] for pod in pods]
    # As the operator and Kubernetes set them.
    settings = {"DASK_SCHEDULER_ADDRESS": "tcp://scheduler:8786", "DASK_WORKER_NAME": "worker-1"}
    settings |= {"POD_IP": "127.0.0.1"} | {v["name"]: v["value"] for v in containers[2]["env"]}
    lines = (" ".join(container["args"]) for container in containers)
    lines = (re.sub(r"\$\((\w+)\)", lambda name: settings[name[1]], line) for line in lines)
    assert "1 worker(s), 4 thread(s)" in run_together(folder, *lines, settings)
    assert len(dnmf.load(folder / "results" / "model").H) == 120


def test_the_cron_job_resumes_on_a_retry_and_starts_from_the_last_model(folder):
    pod = manifests("kubernetes/cronjob.yaml")[0]["spec"]["jobTemplate"]["spec"]["template"]

    def night(number):
        settings = {
            "INPUT": folder / "corpus.zarr",
            "OUTPUT": folder,
            "NIGHT": f"dnmf-nightly-{number}",
        }
        command, environment = pod["spec"]["containers"][0]["command"], os.environ | PATH | settings
        return subprocess.run(command, env=environment, check=True, capture_output=True).stderr

    assert b"Resuming" not in night(1)
    assert b"Resuming" in night(1)
    zarr.open_array(folder / "corpus.zarr")[0] = 1
    assert b"Resuming" not in night(2)
    assert dnmf.load(folder / "model").settings["init"] == "given"
    assert os.listdir(folder / "checkpoints") == ["dnmf-nightly-2"]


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
