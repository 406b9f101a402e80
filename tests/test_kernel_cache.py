"""The cache of compiled kernels is never stale, and is never the reason that a fit fails."""

import ast
import json
import os
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pytest
from support import python

import dnmf
from dnmf._kernels import cache, jit

# It prints a product's sum, which is 12, whether the cache was empty, and how much was compiled.
PRODUCT = """
import json, logging, numpy as np
from dnmf._kernels import jit, sparse, workspace
logging.basicConfig(level="INFO")
is_new, csr = jit.is_new_here(), (np.arange(4), np.arange(3), np.ones(3))
product = sparse.gather(*csr, np.ones((3, 4)), workspace.Workspace())
print(json.dumps([int(product.sum()), is_new, len(sparse._gather.stats.cache_misses)]))
"""
COMPILED, LOADED = [12, True, 1], [12, False, 0]
# Root ignores permissions. This gives up that right, for the program that it then starts.
UNPRIVILEGED = """
import ctypes, os, sys
if os.geteuid() == 0:
    PR_CAPBSET_DROP, CAP_DAC_OVERRIDE = 24, 1
    assert ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, CAP_DAC_OVERRIDE, 0, 0, 0) == 0
os.execv(sys.executable, [sys.executable, "-c", sys.argv[1]])
"""


class Install:
    """A copy of the package, with an empty cache and a home folder of its own."""

    def __init__(self, root):
        self.root, ignore = root, shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(dnmf.__file__).parent, root / "dnmf", ignore=ignore)
        self.settings = {"XDG_CACHE_HOME": str(root / "home"), "NUMBA_CACHE_DIR": ""}

    def run(self, *program):
        run = python(*program or [PRODUCT], env=os.environ | self.settings, cwd=self.root)
        assert run.returncode == 0, run.stderr
        self.log = run.stderr
        return json.loads(run.stdout)

    def files(self):
        return sorted(self.root.rglob("*.nb[ci]"))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_the_cache_knows_every_module_of_ours_that_a_kernels_file_imports():
    import_module("dnmf._formats.readers.corpus.words")
    homes = {each.__module__ for each in jit.kernels}
    for home in homes:
        tree, known = (
            ast.parse(Path(sys.modules[home].__file__).read_bytes()),
            cache.sources_of(home),
        )
        for node in (node for node in tree.body if isinstance(node, ast.ImportFrom)):
            assert not node.level, "a relative import would not be followed"
            names = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
            assert {n for n in names if n.startswith("dnmf") and n in sys.modules} <= known.keys()
    assert "dnmf._kernels.tall" in cache.sources_of("dnmf._kernels.multiplicative")  # indirectly


@pytest.mark.slow
def test_an_upgrade_of_a_file_that_kernels_import_replaces_them(install):
    assert (install.run(), install.run()) == (COMPILED, LOADED)
    files, simd = install.files(), install.root / "dnmf" / "_kernels" / "simd.py"
    simd.write_bytes(simd.read_bytes().replace(b'operator.mul], "fmul"', b'operator.mul],  "fadd"'))
    assert (install.run(), install.run()) == ([24, True, 1], [24, False, 0])
    assert install.files() == files


@pytest.mark.slow
def test_new_times_and_changes_to_other_files_keep_the_kernels(install):
    install.run()
    for path in install.root.rglob("*.py"):
        os.utime(path, (10**9, 10**9))
    (install.root / "dnmf" / "plot.py").write_text("")
    assert install.run() == LOADED


@pytest.mark.slow
def test_a_process_that_outlives_an_upgrade_leaves_no_old_kernel_for_the_new_sources(install):
    upgrade = """
import dnmf._kernels.sparse, pathlib
simd = pathlib.Path("dnmf/_kernels/simd.py")
simd.write_bytes(simd.read_bytes().replace(b'mul], "fmul"', b'mul],  "fadd"'))
"""
    assert (install.run(upgrade + PRODUCT), install.run()) == (COMPILED, [24, True, 1])


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again_and_replaced(install):
    def one_bit_flipped(data):
        return data[:2000] + bytes([data[2000] ^ 1]) + data[2001:]

    install.run()
    for damage in (lambda _: b"", lambda data: data[: len(data) // 2], one_bit_flipped):
        for path in install.files():
            path.write_bytes(damage(path.read_bytes()))
        assert install.run() == COMPILED
    assert install.run() == LOADED


@pytest.mark.slow
def test_a_kernel_runs_where_there_is_no_room_to_save_it(install):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    install.settings["PYTHONDONTWRITEBYTECODE"] = "1"
    assert install.run(no_room + PRODUCT) == COMPILED
    assert "Could not save compiled kernels" in install.log
    assert (install.run(), install.run()) == (COMPILED, LOADED)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["", "kernels"], ids=["in the package", "NUMBA_CACHE_DIR"])
def test_a_read_only_cache_is_used_and_what_it_lacks_goes_elsewhere(install, place):
    install.settings["NUMBA_CACHE_DIR"] = place
    install.run()
    files = install.files()
    for path in [install.root, *install.root.rglob("*")]:
        path.chmod(0o555)
    nowhere = PRODUCT + "assert jit.cache_folder() is None"
    assert install.run(UNPRIVILEGED, nowhere) == LOADED

    install.root.chmod(0o755)  # so the home folder can be made
    other = PRODUCT.replace("np.ones((3, 4))", "np.ones((3, 4), 'f4')")
    assert install.run(UNPRIVILEGED, PRODUCT) == LOADED
    assert [install.run(UNPRIVILEGED, other)[2] for _ in range(2)] == [1, 0]
    (added,) = {*install.files()} - {*files}
    assert added.is_relative_to(install.root / "home")


@pytest.mark.slow
def test_with_numba_disabled_a_command_says_why_it_cannot_run():
    command = "import sys; from dnmf._cli.main import main; sys.exit(main(['demo']))"
    run = python(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert (run.returncode, "Unset NUMBA_DISABLE_JIT" in run.stderr) == (2, True)
    assert "Traceback" not in run.stderr


@pytest.mark.slow
def test_in_the_image_the_name_of_a_level_is_enough_to_choose_its_kernels():
    if not cache.processor()[0].startswith("x86_64"):
        pytest.skip("the image has only one level for this processor")
    settings = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    deploy = Path(__file__).parent.parent / "deploy"
    settings |= {"NUMBA_CPU_NAME": "x86-64-v3", "PYTHONPATH": str(deploy)}
    code = """
import sitecustomize
from dnmf._kernels import cache, simd
compiled_for = tuple(sitecustomize.settings_for("x86-64-v3").values())
print(cache.processor()[1:] == compiled_for, simd.REGISTER_BYTES)
"""
    assert python(code, env=settings, cwd=deploy.parent).stdout == "True 32\n"
