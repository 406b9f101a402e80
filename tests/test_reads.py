"""Tall data in few reads, and W written by the workers."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from support import chunked, counted, planted, true_error

import dnmf
from benchmarks.data import dense_rows
from dnmf import _zarr
from dnmf._engine.memory import Host
from dnmf._formats.stored import rows
from dnmf._run import samples, sizing
from dnmf._run.stages import Stage

A = planted(40_000, 60, noise=0.3, dtype=np.float32)
A = A[np.argsort(A.sum(axis=1))]
TIGHT = {"memory_limit": "16MB"}


@pytest.fixture(autouse=True)
def worth_a_sample(monkeypatch):
    monkeypatch.setattr(sizing, "_WORTH_A_SAMPLE", 0)


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"n_init": 8}, {"alpha_W": 1e-5}], ids=str)
def test_sorted_rows_are_fitted_and_saved_in_few_reads(options, tmp_path, caplog):
    source, reads = counted(A, 500)
    with caplog.at_level("INFO", "dnmf"):
        result = dnmf.fit(source, 6, output=tmp_path, **TIGHT, **options)
    assert "Sample of" in caplog.text
    assert result.converged
    assert result.relative_error == pytest.approx(true_error(A, dnmf.load(tmp_path)), abs=1e-6)
    np.testing.assert_allclose(result.W[::99], result.transform(A[::99]), atol=1e-3)
    assert max(reads.values()) <= (5 if "loss" in options else 3 + ("n_init" in options))
    assert result.loss < 1.005 * dnmf.fit(A, 6, **options | {"n_init": 1}).loss


@pytest.mark.parametrize("count", [1, 4])
def test_with_no_tolerance_it_makes_just_that_many_passes(count, tmp_path):
    source, reads = counted(A, 500)
    result = dnmf.fit(source, 6, max_iter=count, tol=0, output=tmp_path, **TIGHT)
    assert (result.n_iter, max(reads.values())) == (count, 1 + count)
    assert result.relative_error == pytest.approx(true_error(A, result), abs=1e-6)


def test_a_fit_resumes_within_its_samples_and_later_without_a_survey(tmp_path, caplog, monkeypatch):
    (source, reads), opened = counted(A, 500), samples.opened
    options = {"checkpoint": tmp_path, "tol": 0, **TIGHT}

    def interrupt(whole, sample):
        if sample.number:
            raise KeyboardInterrupt
        return opened(whole, sample)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(samples, "opened", interrupt)
        dnmf.fit(source, 6, **options)
    with caplog.at_level("INFO", "dnmf"):
        first = dnmf.fit(source, 6, max_iter=1, **options)
    assert "Resuming in sample 1" in caplog.text
    assert len({line.split(":")[0] for line in caplog.messages if "Sample of" in line}) > 1
    reads.clear()
    assert dnmf.fit(source, 6, max_iter=2, **options).history[:1] == first.history
    assert max(reads.values()) == 1
    with pytest.raises(ValueError, match="other data"):
        dnmf.fit(counted(A[::-1], 500)[0], 6, max_iter=3, **options)


@pytest.mark.slow
def test_a_sample_that_is_lost_is_drawn_again(client, monkeypatch):
    opened, source = samples.opened, chunked(A[::4], 500)
    monkeypatch.setattr("dnmf._engine.engine.DRIVER_BYTES", 0)

    def forgetful(whole, sample):
        whole.part.engine.scheduler.drop_caches()
        return opened(whole, sample)

    options = {"client": client, "tol": 1e-2}
    expected = dnmf.fit(source, 6, **options)
    monkeypatch.setattr(samples, "opened", forgetful)
    np.testing.assert_allclose(dnmf.fit(source, 6, **options).H, expected.H, atol=1e-4)


def test_faint_columns_come_out_as_in_memory():
    A, faint = dense_rows(40_000, 400, rank=20), slice(0, 400, 40)
    A[:, faint] *= 1e-6
    streamed, roomy = dnmf.fit(counted(A, 500)[0], 20, memory_limit="24MB"), dnmf.fit(A, 20)
    errors = [
        np.linalg.norm(A[:, faint] - np.asarray(x.W) @ x.H[:, faint], axis=0)
        for x in (streamed, roomy)
    ]
    assert (errors[0] < 1.02 * errors[1]).all()


def test_a_column_that_the_samples_lack_is_fitted_before_the_fit_ends():
    rare = np.hstack([A, np.zeros((len(A), 20), "f4")])
    rare[np.arange(20) * 100 + 30_000, 60 + np.arange(20)] = 0.01
    result = dnmf.fit(counted(rare, 500)[0], 6, **TIGHT)
    assert result.H[:, 60:].any(axis=0).all()
    assert result.n_passes == 3


def test_one_sample_alone_is_no_ground_to_spare_a_read(monkeypatch):
    """How much a sample's H lacks is only known from the step between two."""
    planned, prices, run = sizing.samples, [], Stage.run

    def noted(stage, *arguments):
        prices.append(stage.stop.read_price)
        return run(stage, *arguments)

    monkeypatch.setattr(Stage, "run", noted)
    dnmf.fit(counted(A, 500)[0], 6, **TIGHT)
    assert prices[-1] == 10
    monkeypatch.setattr(sizing, "samples", lambda *arguments: planned(*arguments)[:1])
    dnmf.fit(counted(A, 500)[0], 6, **TIGHT)
    assert prices[-1] == 1


def test_counts_stay_compact_so_that_more_of_them_fit():
    counts = np.round(10 * planted(20_000, 200, dtype=np.float32))  # 16 MB
    options = {"init": "random", "max_iter": 3, "tol": 0}
    source, reads = counted(counts, 250)
    result = dnmf.fit(source, 2, memory_limit="30MB", **options)
    assert max(reads.values()) == 1
    assert result.relative_error == pytest.approx(dnmf.fit(counts, 2, **options).relative_error)


@pytest.mark.parametrize("reachable", [True, False])
def test_the_workers_write_w_if_they_can_reach_the_path(reachable, client, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_CHUNK_BYTES", (900, 900))
    here, write = [], rows.Writer.write
    monkeypatch.setattr(
        rows.Writer, "write", lambda *all_: here.append(len(all_[2])) or write(*all_)
    )
    path = str(tmp_path) if reachable else f"memory://{tmp_path.name}"
    result = dnmf.fit(
        chunked(A[::100], 33), 6, client=client, max_iter=2, tol=0, output=f"{path}/a"
    )
    dnmf.fit(chunked(A[::100], 33), 6, client=client, max_iter=2, tol=0).save(f"{path}/b")
    # The driver writes only the chunks in which two groups of partitions meet.
    assert (sum(here) < len(A[::100])) == reachable
    assert result.n_passes == 1 + 2 + 2 + 1 + (not reachable)  # survey, start, iterations, W
    for name in "ab":
        W = dnmf.load(f"{path}/{name}").W.compute(scheduler="sync")
        # Its sweeps end at steps of 1e-5 of W's size, and their number depends on the processor.
        np.testing.assert_allclose(W, result.transform(A[::100]), atol=1e-3 * W.max())


def test_w_is_written_again_if_a_callback_ends_the_fit_between_two_passes(tmp_path, caplog):
    source, reads = counted(A, 500)
    stop = lambda record: record.iteration == 2  # noqa: E731
    result = dnmf.fit(source, 6, tol=1e-12, callback=stop, output=tmp_path, **TIGHT)
    assert result.n_passes == max(reads.values()) == 4
    assert "cannot reach" not in caplog.text
    assert result.relative_error == pytest.approx(true_error(A, result), abs=1e-6)


def test_a_fit_that_dies_after_writing_w_leaves_the_old_model(tmp_path):
    old = dnmf.fit(A[:99], 2, output=tmp_path)

    def die(record):
        assert list(tmp_path.rglob(".dnmf-next/**/W/c/*"))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dnmf.fit(counted(A, 500)[0], 6, max_iter=1, callback=die, output=tmp_path, **TIGHT)
    np.testing.assert_array_equal(dnmf.load(tmp_path).W, old.W)


CODECS = [
    {"compressors": None},
    {},
    {"compressors": [zarr.codecs.BloscCodec(), zarr.codecs.Crc32cCodec()]},
    {"compressors": zarr.codecs.GzipCodec()},
    {"zarr_format": 2},
    {"zarr_format": 2, "order": "F"},
    {"serializer": zarr.codecs.BytesCodec(endian="big")},
    {"shards": (20, 60)},
]


@pytest.mark.parametrize("codec", CODECS, ids=range(len(CODECS)))
def test_chunks_that_are_read_directly_are_zarrs(codec, tmp_path):
    values = A[-45:].copy()
    values[10:20] = 0  # a chunk that is not stored
    stored = zarr.create_array(tmp_path, data=values, chunks=(10, 60), **codec)
    for span in (slice(0, 10), slice(0, 30), slice(20, 40), slice(40, 45), slice(3, 13)):
        np.testing.assert_array_equal(_zarr.read(stored, span), values[span])
    np.testing.assert_allclose(
        dnmf.fit(da.from_zarr(tmp_path), 2).H, dnmf.fit(values, 2).H, atol=1e-3
    )


def test_counts_start_from_their_core_whatever_their_chunks():
    own = np.random.default_rng(0)
    H = own.random((8, 5000)) ** 4 / np.arange(1, 5001)
    counts = scipy.sparse.csr_array(own.poisson(20 * own.random((600, 8)) ** 3 @ H), dtype=float)
    result = dnmf.fit(counts, 8)
    assert result.settings["init"] == "core"
    assert result.relative_error < 1.005 * dnmf.fit(counts, 8, init="nndsvd").relative_error
    np.testing.assert_allclose(dnmf.fit(chunked(counts.toarray(), 70), 8).H, result.H, atol=1e-6)


def test_a_sample_and_what_follows_it_stay_within_the_budget(tmp_path):
    tall = planted(100_000, 200, noise=0.3, dtype=np.float32)  # 80 MB
    source = da.from_zarr(zarr.create_array(tmp_path, data=tall, chunks=(500, 200)))
    dnmf.fit(source[:5000], 3, init="sample", memory_limit="4MB")  # compiles
    tracemalloc.start()
    result = dnmf.fit(source, 3, tol=1e-2, memory_limit="80MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.settings["init"] == "sample"
    assert peak < Host.here(80_000_000).most


def test_a_sample_stays_within_the_budget_where_the_size_was_misjudged():
    def chunk(block_id):
        values = np.random.default_rng(block_id[0]).random((2000, 200), np.float32)
        return scipy.sparse.csr_array(values * (values < (1e-3 if block_id[0] % 30 == 0 else 1)))

    source = da.map_blocks(chunk, chunks=((2000,) * 61, (200,)), meta=A[:0])  # 190 MB
    options = {"init": "sample", "max_iter": 1, "tol": 0, "memory_limit": "100MB"}
    dnmf.fit(source[:2000], 3, **options)  # compiles
    tracemalloc.start()
    result = dnmf.fit(source, 3, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.settings["init"] == "sample"
    assert peak < 100e6
