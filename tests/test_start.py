"""What a process imports and compiles before it gets to work."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest
from distributed.system import MEMORY_LIMIT
from support import corpus, planted, python

import dnmf
from dnmf._engine.memory import machine_limit

HEAVY = {"dask.array", "distributed", "numba", "pandas", "pyarrow", "scipy.optimize", "zarr"}
HEAVY |= {"fsspec", "scipy.special"}
DEPLOY = Path(__file__).parent.parent / "deploy"
COMMAND = "from dnmf._cli.main import main; assert not main(sys.argv[1:])"
FIT = """
import hashlib, json, logging, sys, dask, numpy as np, scipy.sparse, dnmf
logging.basicConfig(level="INFO")
A = scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.3, (300, 200)), dtype="f4")
with dask.config.set(num_workers=int(sys.argv[1])):
    result = dnmf.fit(A, 40, max_iter=8, tol=0)
from dnmf._kernels.jit import kernels
compiled = [f"{k.__name__}{each}" for k in kernels for each in k.stats.cache_misses]
print(json.dumps([hashlib.sha256(result.W.tobytes() + result.H.tobytes()).hexdigest(), compiled]))
"""


def imported(code, *arguments):
    run = python(f"import sys; {code}; print(*sys.modules)", *arguments)
    assert run.returncode == 0, run.stderr
    return set(run.stdout.splitlines()[-1].split())


def fitted(cache, threads=2, **settings):
    """A hash of the factors, the kernels that this very process compiled, and its log."""
    run = python(FIT, threads, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)} | settings)
    assert run.returncode == 0, run.stderr
    return *json.loads(run.stdout), run.stderr


def test_help_imports_nothing_heavy():
    assert not imported("import dnmf._cli.main") & {"numpy", "dask"}


def test_a_fit_in_memory_imports_no_cluster_no_store_and_no_reader():
    found = imported("import dnmf, numpy as np; dnmf.fit(np.arange(60.0).reshape(6, 10), 2)")
    assert found & HEAVY == {"numba"}
    assert "dnmf._formats.readers.read" not in found


def test_a_first_kernel_imports_no_extension_of_numba():
    """It would hold numba's lock meanwhile, which a thread that imports the same one waits for."""
    extensions = {each.module.split(".")[0] for each in entry_points(group="numba_extensions")}
    assert "sparse" in extensions & imported("import dnmf._kernels.jit")


def test_a_first_fit_holds_scipys_blas_at_one_thread_too():
    code = """
import dnmf, numpy as np, threadpoolctl
def look(_):
    import scipy.linalg
    print(*{each["num_threads"] for each in threadpoolctl.threadpool_info()})
    return True
dnmf.fit(np.arange(60.0).reshape(6, 10), 2, callback=look)
"""
    assert python(code, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}).stdout == "1\n"


def test_a_command_on_threads_imports_no_cluster(tmp_path):
    np.save(path := tmp_path / "A.npy", planted())
    assert "distributed" not in imported(COMMAND, "fit", path, "-r", 2, "-o", tmp_path / "model")


@pytest.mark.parametrize("by", ["weight", "distinct"])
def test_show_needs_no_compiler_and_agrees_with_the_loaded_model(tmp_path, monkeypatch, run, by):
    monkeypatch.setattr("dnmf._formats.stored.model._CHUNK_BYTES", 10_000)
    dnmf.fit(corpus(300, 2000), 4, output=(path := tmp_path / "model"))
    answer = json.loads(run("show", path, "--by", by, "--json")[1])
    assert answer["top_features"] == dnmf.load(path).top_features(10, by)
    assert imported(COMMAND, "show", path, "--by", by) & HEAVY == {"fsspec", "zarr"}


def test_show_names_a_damaged_h(tmp_path, run):
    dnmf.fit(planted(), 3, output=tmp_path)
    chunk = tmp_path / "H" / "c" / "0" / "0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    code, _, error = run("show", tmp_path)
    assert (code, "is damaged" in error) == (2, True)


def test_the_memory_limit_is_the_one_that_dask_finds(tmp_path):
    assert machine_limit(memberships=tmp_path / "none") == MEMORY_LIMIT
    (tmp_path / "memory.max").write_text("123456789\n")
    (tmp_path / "memory.high").write_text("max\n")
    assert machine_limit(tmp_path) == 123456789


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/system.slice/fit.service", "system.slice/fit.service/memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/\n4:memory,hugetlb:/batch/a", "memory/batch/a/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_cgroup_counts(membership, file, tmp_path):
    (tmp_path / "own").write_text(f"{membership}\n")
    for name, limit in (("memory.max", "max"), (file, 10**9), ("other/memory.max", 10**6)):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    assert machine_limit(tmp_path, tmp_path / "own") == 10**9


@pytest.mark.slow
def test_a_first_fit_has_help_says_so_and_gives_the_bits_of_a_later_one(tmp_path):
    (bits, compiled, log), later = fitted(tmp_path), fitted(tmp_path)
    assert (log.count("Compiling kernels"), later[2].count("Compiling kernels")) == (1, 0)
    assert later[:2] == (bits, [])
    assert compiled
    assert not any(name.startswith("_settle") for name in compiled)


@pytest.mark.slow
def test_processes_that_start_together_compile_each_kernel_once(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: fitted(tmp_path, 1), range(3)))
    compiled = [name for _, names, _ in runs for name in names]
    assert len(compiled) == len(set(compiled)) > 5
    assert len({bits for bits, _, _ in runs}) == 1


@pytest.mark.slow
def test_the_images_kernels_serve_a_processor_of_another_level(tmp_path):
    """It is built as on one with AVX2, and then used as on this one."""
    if "avx512vl" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("this processor has only one of the image's levels")
    image = {"PYTHONPATH": str(DEPLOY), "NUMBA_CACHE_DIR": str(tmp_path)}
    build = f"""
import os, sitecustomize
os.environ.update(sitecustomize.settings_for("x86-64-v3"))
{FIT}
import compile_kernels
compile_kernels.compile_for("x86-64-v4")
"""
    subprocess.run([sys.executable, "-c", build, "1"], env=os.environ | image, check=True)
    assert fitted(tmp_path, 1, **image)[1] == []
    level = python("import numba; print(numba.config.CPU_NAME)", env=os.environ | image)
    assert level.stdout == "x86-64-v4\n"


def test_every_public_name_resolves():
    assert all(getattr(dnmf, name) for name in dir(dnmf))
    assert np.isscalar(dnmf.__version__)
