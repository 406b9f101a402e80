"""Jobs that write one output at the same time, are killed, or are suspended and come back.

fsspec's file system in memory stands for a bucket, since dnmf neither renames nor locks there.
"""

import itertools
import json
import operator
import os
import shutil
import threading
import uuid
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from support import dense, planted

import dnmf
from dnmf._cli import commands, jobs
from dnmf._formats.places import Place
from dnmf._formats.stored import converted, model, settling, stage, store
from dnmf._formats.stored.checkpoint import CheckpointFile
from dnmf._formats.stored.output import Output
from dnmf._model import saving
from dnmf._storage.failures import ConflictError

A = planted(40, 12)
REFUSAL = "Another job wrote to .* Run it again, or give each job its own output"
CHANGES = [
    *((os, name) for name in ("link", "replace", "rename", "remove", "mkdir", "rmdir")),
    *((MemoryFileSystem, name) for name in ("cp_file", "pipe_file", "rm_file", "rm")),
]


@pytest.fixture(scope="module")
def models():
    """By rank. Only that of rank 3 lacks labels, so its save removes what the others write."""
    labelled = dnmf.Matrix(A, [f"row {i}" for i in range(len(A))])
    return {r: dnmf.fit(A if r == 3 else labelled, r, max_iter=2, tol=0) for r in (2, 3, 4)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)


@pytest.fixture(params=["disk", "bucket"])
def paths(request):
    root = f"memory://{uuid.uuid4().hex}" if request.param == "bucket" else os.getcwd()
    yield (f"{root}/{number}" for number in itertools.count())
    MemoryFileSystem.store.clear()


class Death(BaseException):
    pass


@contextmanager
def interrupted(step, action, calls=CHANGES, again=False):
    """Run `action` before this thread's call of that number. Yield a list of what it returned."""
    numbers, results, thread, busy = itertools.count(), [], threading.current_thread(), []

    def watched(function):
        def call(*arguments, **options):
            if threading.current_thread() is thread and not busy:
                number = next(numbers)
                if number == step or (again and number > step):
                    busy.append(True)
                    results.append(None)
                    try:
                        results[-1] = action()
                    finally:
                        busy.clear()
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settling, "for_each_request", lambda call, items: list(map(call, items)))
        patch.setattr(os, "fsync", lambda file: None)  # which only costs time here
        for owner, name in calls:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield results


def die():
    raise Death


def succeeds(result, path):
    try:
        result.save(path)
    except ConflictError:
        return False
    return True


def rank_at(path, models, settled=True):
    """Of the model there, which must be one of these and whole, also for plain zarr if settled."""
    loaded = dnmf.load(path)
    expected = models[len(loaded.H)]
    assert loaded.row_names == expected.row_names
    group = zarr.open_group(path, mode="r")
    for W, H in [(loaded.W, loaded.H), *([(group["W"], group["H"])] if settled else [])]:
        np.testing.assert_array_equal(W, expected.W)
        np.testing.assert_array_equal(H, expected.H)
    if settled:
        assert ("row_names" in group) == bool(expected.row_names)
        assert expected.row_names is None or group["row_names"][0] == "row 0"
    return len(loaded.H)


def leftovers(path):
    return [name for name in Place.of(path).files() if stage.FOLDER in name]


def staged_by_an_earlier_release(path, models):
    """It died just after it had committed the model of rank 2 over another."""
    for r, where in (3, path), (2, f"{path}-next"):
        models[r].save(where)
        metadata = json.loads((Place.of(where) / "zarr.json").read_bytes())
        for name in ("stage", "replaces"):
            del metadata["attributes"]["dnmf"][name]
        (Place.of(where) / "zarr.json").write_atomically(json.dumps(metadata).encode())
    for name in (source := Place.of(f"{path}-next")).files():
        (Place.of(path) / stage.FOLDER / name).write_atomically((source / name).read_bytes())


BEFORE = {
    "nothing": lambda path, models: None,
    "a model": lambda path, models: models[2].save(path),
    "an earlier release's stage": staged_by_an_earlier_release,
}


@pytest.mark.slow
@pytest.mark.parametrize("before", ["nothing", "a model"])
def test_a_save_that_is_suspended_at_any_step_harms_no_other(before, paths, models):
    outcomes = set()
    for step, path in enumerate(paths):
        BEFORE[before](path, models)
        with interrupted(step, lambda path=path: succeeds(models[4], path)) as other:
            own = succeeds(models[3], path)
        if not other:
            break
        assert other == [True]
        assert rank_at(path, models) == 4
        assert not leftovers(path)
        outcomes.add(own)
    assert outcomes == {False, True}  # it was refused, or had committed before the other began


@pytest.mark.slow
@pytest.mark.parametrize("before", ["a model", "an earlier release's stage"])
def test_a_save_that_is_killed_at_any_step_leaves_a_whole_model_and_no_lock(before, paths, models):
    outcomes = set()
    for step, path in enumerate(paths):
        BEFORE[before](path, models)
        with suppress(Death), interrupted(step, die, again=True) as died:
            models[3].save(path)
        if not died:
            break
        outcomes.add(rank_at(path, models, settled=False))
        models[3].save(path)
        assert rank_at(path, models) == 3
        assert all(name.endswith(".deleting") for name in leftovers(path))
    assert outcomes == {2, 3}


@pytest.mark.slow
def test_a_load_that_a_save_overtakes_at_any_step_gets_one_whole_model(paths, models):
    reads = [(Place, "read_bytes"), (Place, "files"), (zarr.Array, "__getitem__")]
    for step, path in enumerate(paths):
        models[2].save(path)
        with interrupted(step, lambda path=path: models[4].save(path), reads) as saved:
            loaded = dnmf.load(path)
        if not saved:
            break
        np.testing.assert_array_equal(loaded.W @ loaded.H, models[4].W @ models[4].H)
    assert step > 5


def test_a_delete_that_comes_late_does_not_reach_the_next_model(models):
    path, remove = f"memory://{uuid.uuid4().hex}", Place.remove_file
    models[2].save(path)

    def late(place):
        if place.path.endswith("row_names/c/0") and not ranks:
            ranks.append(None)
            models[4].save(path)
            remove(place)
            ranks.append(rank_at(path, models, settled=False))
        else:
            remove(place)

    with interrupted(None, None, []), pytest.MonkeyPatch.context() as patch:
        ranks = []
        patch.setattr(Place, "remove_file", late)
        models[3].save(path)
    assert ranks[1] == rank_at(path, models) == 4


def test_a_fit_is_refused_if_another_job_saved_while_it_ran(paths, models):
    path = next(paths)
    with pytest.raises(OSError, match=REFUSAL):
        dnmf.fit(da.from_array(A), 3, output=path, callback=lambda _: models[4].save(path) or True)
    assert rank_at(path, models) == 4
    assert not leftovers(path)


def test_a_fit_does_not_return_the_w_of_the_next_jobs_model(models, monkeypatch):
    def late(*arguments):
        models[3].save("model")
        return read_rows(*arguments)

    read_rows = model.read_rows
    monkeypatch.setattr(model, "read_rows", late)
    with pytest.raises(OSError, match="just after this one had saved it"):
        dnmf.fit(da.from_array(A), 3, output="model")


def test_a_stage_that_an_earlier_release_committed_is_read_and_copied_up(paths, models):
    staged_by_an_earlier_release(path := next(paths), models)
    assert rank_at(path, models, settled=False) == 2
    settling.settle(Place.of(path))
    assert rank_at(path, models) == 2
    assert not leftovers(path)


def test_a_lazy_w_that_was_loaded_from_a_stage_outlives_that(monkeypatch):
    result = dnmf.fit(da.from_array(A), 3)
    with monkeypatch.context() as patch:
        patch.setattr(settling, "settle", lambda place: None)
        result.save("model")
    loaded = dnmf.load("model")
    settling.settle(Place.of("model"))
    assert not leftovers("model")
    np.testing.assert_array_equal(loaded.W, result.W)


def test_a_disk_is_freed_of_a_killed_jobs_stage_but_not_of_a_live_one(models):
    def stages():
        return {each.name for each in Path("model", stage.FOLDER).iterdir()}

    with model.Draft(Place.of("model"), (40, 3), A.dtype) as live:
        killed = f"model/{stage.FOLDER}/none-{'0' * 16}"
        shutil.copytree(live.W.stage.place.path, killed)  # the same files, but nobody's lock
        with suppress(Death), store.replacing(Place.of("model"), "model") as second:
            assert stages() == {live.W.stage.name, second.stage.name}
            raise Death
        saving.write_rows(models[3].W, live.W)
        live.complete(saving.as_stored(models[3]))
    assert rank_at("model", models) == 3


def test_a_task_that_runs_twice_or_writes_after_its_pass_changes_nothing(paths):
    place = Place.of(next(paths))
    with converted.filled_by_rows(place, A.shape, A.dtype, dnmf.Matrix(A), None, {}) as rows:
        earlier, writer = rows.new_writer(), rows.new_writer()
        for _ in range(2):
            written = reduce(operator.add, (writer(i, A[i : i + 10]) for i in range(0, 40, 10)))
        earlier.array[:] = 0  # each was suspended after it had looked at the marker
        assert rows.finish_with(written)
        writer.array[:] = 0
    np.testing.assert_array_equal(dense(dnmf.read(str(place)).data), A)


@pytest.mark.parametrize("chunks", [(40, 12), (40, 4)])
def test_a_matrix_that_is_replaced_after_it_was_opened_is_not_read(chunks, monkeypatch):
    def convert(values):
        matrix = dnmf.Matrix(da.from_array(values, chunks))
        converted.write(Place.of("matrix"), matrix)

    monkeypatch.setattr("dnmf._formats.readers.containers._WIDE_BAND", 0)
    convert(A)
    opened = dnmf.read("matrix")
    np.testing.assert_array_equal(dense(opened.data), A)
    convert(A[::-1])
    with pytest.raises(OSError, match="was replaced or removed while this job was reading it"):
        dense(opened.data)


@pytest.mark.parametrize(
    "line",
    [
        "fit a.npy -r 3 -o out",
        "update model a.npy -o model --overwrite",
        "convert a.npy -o out",
        "transform model a.npy -o out",
        "transform model a.npy -o W.csv",
        "report model -o page.html",
        "export model -o tables",
    ],
)
def test_the_slower_of_two_commands_is_refused_and_may_try_again(line, models, run, monkeypatch):
    def overtaken(place):
        if not written:
            written.append(None)
            assert run(*line.split())[0] == 0
            written.append({each: each.read_bytes() for each in files()})
        check(place)

    def files():
        return filter(Path.is_file, Path().rglob("*"))

    models[3].save("model")
    check, written = commands.outputs._check_writable, []
    monkeypatch.setattr(commands.outputs, "_check_writable", overtaken)
    code, _, log = run(*line.split())
    if "export" in line:  # it finds the other's second file before it writes its first
        assert (code, "exists already" in log) == (2, True)
    else:
        assert (code, "Another job wrote to" in log) == (75, True)
    assert {each: each.read_bytes() for each in files()} == written[1]
    assert run(*line.split())[0] == (2 if "export" in line else 0)


def test_of_two_jobs_that_found_the_same_file_only_one_replaces_it(paths, monkeypatch):
    # The commit alone must stop the other job, since the winner may die before it tidies up.
    monkeypatch.setattr(Output, "finish", lambda output: None)

    def wins(output, content):
        with suppress(ConflictError):
            output.write_atomically(content)
            return True
        return False

    outcomes = set()
    for step, path in enumerate(paths):
        file = Place.of(f"{path}/W.csv")
        file.write_atomically(b"old")
        first, second = Output.for_file(file), Output.for_file(file)
        with interrupted(step, lambda second=second: wins(second, b"second")) as other:
            own = wins(first, b"first")
        if not other:
            break
        assert other == [not own]
        assert file.read_bytes() == (b"first" if own else b"second")
        assert list(file.parent.files()) == ["W.csv"]
        outcomes.add(own)
    assert outcomes == {False, True}


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["convert a.npy -o {}", "transform model a.npy -o {}/W.csv", "export model -o {}"]
)
def test_a_command_that_is_killed_at_any_step_can_be_run_again(line, paths, models, run):
    models[3].save("model")
    for step, path in enumerate(paths):
        words = line.format(path).split()
        with suppress(Death), interrupted(step, die, again=True) as died:
            run(*words)
        if not died:
            break
        code = run(*words)[0]
        # An export that was killed while it tidied up has finished, and is refused like any other.
        assert code == 0 or ("export" in line and (Place.of(path) / "H.csv").exists())
    assert step > 5


def test_a_job_leaves_no_receipt_for_another_jobs_file(models, run, monkeypatch):
    def late(*arguments):
        Path("W.csv").write_text("another job's")
        leave(*arguments)

    models[3].save("model")
    line, leave = ("transform", "model", "a.npy", "-o", "W.csv"), jobs.leave_receipt
    monkeypatch.setattr(jobs, "leave_receipt", late)
    assert (run(*line)[0], run(*line)[0]) == (0, 2)


def test_a_checkpoint_is_written_though_another_job_clears_away_its_draft():
    file = CheckpointFile(Place.of("checkpoint"))
    with interrupted(0, file.check_writable, [(os, "replace")]) as cleared:
        file.write({"values": A}, {})
    assert cleared
    np.testing.assert_array_equal(file.read()[0]["values"], A)
