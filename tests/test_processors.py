"""The processes of one fit may have registers of different widths."""

import io
import os
import pickle
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
import scipy.sparse
from support import chunked, cluster_client, planted, python

import dnmf
from dnmf._engine import sums
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Whole
from dnmf._engine.panels import TransposedProduct, as_panel
from dnmf._kernels import simd, sparse, sweep, tiles
from dnmf._kernels.cache import processor
from dnmf._kernels.workspace import Workspace, aligned
from dnmf._losses.divergence import Divergence, Stepper
from dnmf._solvers import arknls
from dnmf._solvers.base import Penalty, Sweeps
from dnmf._solvers.registry import SOLVERS

R = 40  # it takes another number of strips at each width
COUNTS = np.random.default_rng(0).poisson(3 * planted(400, 90, 12)).astype(np.float32)
FEW = {"max_iter": 4, "tol": 0}
FITS = {
    "frobenius": {},
    "kl": {"loss": "kl"},
    "plain kl": {"loss": "kl", "accelerate": False},
    "is": {"loss": "is", "mask": "zeros"},
    "beta": {"loss": 1.5, "mask": "zeros"},
    "masked kl": {"loss": "kl", "mask": "zeros"},
    "masked": {"mask": "zeros", "shrink": False},
    "shrunk": {"mask": "zeros", "shrink": True},
}
NARROWER = {
    64: {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""},
    32: {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""},
}.get(simd.REGISTER_BYTES)
needs_two_widths = pytest.mark.skipif(not NARROWER, reason="no registers are narrower than these")


def new_stepper():
    Ht = Whole(planted(90, R) + 0.1)
    return Stepper(Divergence(1.0), Ht, Penalty(), Ht.sums)


def stepped(stepper, total=None):
    """The stepper after it was used, W after a step, and a total with another product added."""
    A = as_panel(scipy.sparse.csr_array(COUNTS), stepper.Ht.dtype)
    W = np.ones((len(COUNTS), R))
    stepper.improve(A, W, 1, W[:0])
    return stepper, W, TransposedProduct(A, W).added_to(total, Workspace())


@pytest.mark.parametrize("name", ["frobenius", "kl", "masked kl", "masked"])
def test_no_pickle_holds_an_array_that_is_laid_out_for_this_processor(name, monkeypatch):
    laid_out, travellers, pickled = [], [], []

    def watch(owner, name, note):
        original = getattr(owner, name)

        def watched(*arguments, **options):
            note(arguments, result := original(*arguments, **options))
            return result

        monkeypatch.setattr(owner, name, watched)

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value):
            pickled.extend([value] if isinstance(value, np.ndarray) else [])

    for module in (sparse, tiles):
        watch(module, "aligned", lambda _, array: laid_out.append(array))
    watch(Engine, "run", lambda arguments, _: travellers.append(arguments[1]))
    watch(sums, "accumulate", lambda _, total: travellers.append(total))
    result = dnmf.fit(scipy.sparse.csr_array(COUNTS[:60], dtype=float), 5, **FITS[name], **FEW)
    Pickler(io.BytesIO()).dump([result, *travellers])
    assert all([laid_out, travellers, pickled])
    assert not any(np.may_share_memory(array, own) for array in pickled for own in laid_out)


def test_a_kernel_is_pickled_by_name_and_not_with_its_constants():
    assert b"TILE_REGISTERS" not in cloudpickle.dumps(sweep._sweep)
    assert pickle.loads(pickle.dumps(sweep._sweep)) is sweep._sweep


def test_a_total_gives_the_same_bits_after_it_has_travelled():
    stepper, _, total = stepped(new_stepper())
    copy = pickle.loads(pickle.dumps(total))
    here, there = (sums.combine([stepped(stepper, each)[2]]) for each in (total, copy))
    np.testing.assert_array_equal(there, here)


def test_kernels_refuse_arrays_of_another_layout(monkeypatch):
    stepper, W, total = stepped(new_stepper())
    strips, rows, lanes = sparse.in_strips(stepper.Ht[:]).shape
    narrower = aligned((2 * strips, rows, lanes // 2), W.dtype)
    total._strips = narrower
    with pytest.raises(RuntimeError, match="Expected float64 strips"):
        stepped(stepper, total)
    monkeypatch.setattr("dnmf._losses.divergence.in_strips", lambda _: narrower)
    with pytest.raises(RuntimeError, match="Expected float64 strips"):
        stepped(replace(stepper))
    with pytest.raises(RuntimeError, match="Expected 3 columns"):
        arknls.prepare(np.eye(3), W.dtype, Sweeps(1), 3)(W, W)


@pytest.mark.skipif(not processor()[0].startswith("x86_64"), reason="these are x86 processors")
@pytest.mark.parametrize(
    ("name", "features", "expected"),
    [
        ("generic", "", 16),
        ("x86-64-v3", "", 32),
        ("x86-64-v4", "", 64),
        ("x86-64", "+avx2", 32),
        ("x86-64-v4", "-avx512f", 32),
        ("x86-64-v3", "+avx512f", 64),  # numba adds the host's features to a name alone
    ],
)
def test_the_register_width_is_the_one_that_is_compiled_for(name, features, expected):
    assert simd.register_bytes(processor()[0], name, features) == expected


@pytest.fixture(scope="module")
def mixed():
    """A client, and its two workers: one like this process, and one with narrower registers."""
    with cluster_client(1, env=NARROWER) as client:
        spec = client.cluster.new_spec
        client.cluster.new_spec = spec | {"options": spec["options"] | {"env": {}}}
        client.cluster.scale(2)
        client.wait_for_workers(2)
        widths = client.run(lambda: simd.REGISTER_BYTES)
        assert sorted(widths.values()) == [simd.REGISTER_BYTES // 2, simd.REGISTER_BYTES]
        yield client, list(widths)


@pytest.mark.slow
@needs_two_widths
@pytest.mark.parametrize(
    "options", [*FITS.values(), *({"solver": name} for name in SOLVERS)], ids=[*FITS, *SOLVERS]
)
def test_unlike_workers_fit_as_one_process_does(mixed, options):
    A = chunked(COUNTS, (50, 90))
    alone, together = (dnmf.fit(A, R, **options, **FEW, client=each) for each in (None, mixed[0]))
    assert together.loss == pytest.approx(alone.loss, rel=5e-3)
    fitted, expected = (np.asarray(each.W) @ each.H * (COUNTS > 0) for each in (together, alone))
    assert np.linalg.norm(fitted - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.slow
@needs_two_widths
@pytest.mark.parametrize("direction", [1, -1])
def test_a_worker_goes_on_with_the_job_and_the_total_that_an_unlike_one_has_used(mixed, direction):
    client, (first, second) = mixed[0], mixed[1][::direction]

    def again(used):
        _, W, total = stepped(used[0], used[2])
        return W, sums.combine([total])

    used = client.submit(stepped, new_stepper(), workers=[first], pure=False)
    found = client.submit(again, used, workers=[second]).result()
    for ours, expected in zip(found, again(stepped(new_stepper())), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9)


@pytest.mark.slow
@needs_two_widths
def test_a_narrower_driver_fits_and_computes_a_pickled_w(mixed, tmp_path):
    A = chunked(COUNTS, (50, 90))
    result = dnmf.fit(A, R, loss="kl", **FEW)
    lazy = result.transform(A)
    expected = lazy.compute(scheduler="sync")  # which fills all that the solver caches
    (path := tmp_path / "pickle").write_bytes(cloudpickle.dumps((A, lazy)))
    code = f"""
import pickle, sys, distributed, dnmf, numpy as np
A, W = pickle.load(open(sys.argv[1], "rb"))
np.save(sys.argv[1], W.compute(scheduler="sync"))
with distributed.Client(sys.argv[2]) as client:
    print(dnmf.fit(A, {R}, loss="kl", **{FEW}, client=client).loss)
"""
    run = python(code, path, mixed[0].scheduler.address, env=os.environ | NARROWER)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(result.loss, rel=5e-3)
    np.testing.assert_allclose(np.load(f"{path}.npy") @ result.H, expected @ result.H, atol=1e-2)
