import signal

import numpy as np
import pytest
from support import chunked, planted, python

import dnmf

A = planted(noise=0.3)


def stop_at(count):
    return lambda record: record.iteration == count


def test_the_same_call_resumes_on_any_workers(tmp_path, client):
    options = {"max_iter": 40, "tol": 0, "checkpoint": tmp_path / "new" / "folder"}
    first = dnmf.fit(A, 6, callback=stop_at(4), **options)
    seen = []
    second = dnmf.fit(chunked(A, 17), 6, client=client, callback=seen.append, **options)
    assert second.history == first.history + tuple(seen)
    assert [record.iteration for record in second.history] == list(range(1, 41))
    assert (np.diff([record.seconds for record in second.history]) > 0).all()
    assert second.relative_error == pytest.approx(dnmf.fit(A, 6).relative_error, rel=2e-3)


def test_a_finished_fit_is_not_done_again(tmp_path):
    first, again = (dnmf.fit(A, 6, checkpoint=tmp_path) for _ in range(2))
    assert again.history == first.history
    assert again.converged
    np.testing.assert_array_equal(again.H, first.H)
    assert dnmf.fit(A, 6, checkpoint=tmp_path, tol=1e-7).n_iter > first.n_iter


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (A, {"r": 5}, "another rank: r=6, not r=5"),
        (A[::-1], {}, "other data"),
        (A + np.eye(120, 50, -119) * 1e-9, {}, "other data"),
        (A[1:], {}, "other data: its shape"),
        (A, {"alpha_W": 0.1}, "alpha_W"),
        (A, {"loss": "kl"}, "loss='frobenius', not 'kl'"),
        (A, {"solver": "bpp"}, "solver='arknls', not 'bpp'"),
        (A, {"mask": "zeros", "solver": "hals"}, "mask"),
        (A, {"n_init": 2}, "n_init"),
        (A, {"fixed": A[:1]}, "fixed"),
    ],
)
def test_a_checkpoint_for_another_fit_is_refused_and_kept(matrix, options, message, tmp_path):
    dnmf.fit(A, 6, checkpoint=tmp_path, callback=stop_at(2))
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(ValueError, match=message):
        dnmf.fit(matrix, **{"r": 6, **options}, checkpoint=tmp_path)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


def test_a_damaged_checkpoint_and_a_strangers_file_are_refused(tmp_path):
    dnmf.fit(A, 6, checkpoint=tmp_path)
    file = tmp_path / "checkpoint.npz"
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(ValueError, match="damaged"):
        dnmf.fit(A, 6, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="will not be overwritten"):
        dnmf.fit(A, 6, checkpoint=file)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_signal_leaves_a_usable_checkpoint(number, tmp_path):
    np.save(tmp_path / "A.npy", A)
    script = """
import os, signal, sys, dnmf
signal.signal(signal.SIGINT, signal.default_int_handler)
def callback(record):
    if record.iteration == 7:
        os.kill(os.getpid(), int(sys.argv[1]))
dnmf.fit("A.npy", 6, tol=0, checkpoint="checkpoint", callback=callback)
"""
    assert python(script, int(number), cwd=tmp_path).returncode in (-number, 128 + number)
    seen = []
    dnmf.fit(A, 6, checkpoint=tmp_path / "checkpoint", callback=seen.append)
    assert seen[0].iteration in (range(2, 9) if number == signal.SIGKILL else [8])
