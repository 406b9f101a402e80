"""What a scheduler of jobs needs from the command line."""

import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from support import planted

import dnmf

A = planted(40, 12)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)


def test_each_log_line_has_a_date_and_a_level(run):
    log = run("fit", "a.npy", "-r", 3, "-o", "model", "--max-iter", 2)[2]
    stamp = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} (\w+) "
    assert {re.match(stamp, line)[1] for line in log.splitlines()} == {"INFO", "WARNING"}


@pytest.mark.parametrize(("rank", "message"), [("30", "from 1 to 12"), ("x", "invalid int")])
def test_json_answers_on_failure(rank, message, run):
    code, out, _ = run("fit", "a.npy", "-r", rank, "-o", "model", "--json")
    assert code == json.loads(out)["exit_code"] == 2
    assert message in json.loads(out)["error"]


def test_json_answers_even_for_a_bug(run, monkeypatch, capsys):
    monkeypatch.setattr("dnmf._cli.show.show", lambda options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("show", "model", "--json")
    assert json.loads(capsys.readouterr().out)["exit_code"] == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_is_logged_and_the_same_line_resumes(number, run, monkeypatch):
    line = ("fit", "a.npy", "-r", 3, "-o", "model", "--checkpoint", "saved", "--json")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    with monkeypatch.context() as patch:
        patch.setattr("dnmf._run.progress.Progress.record", lambda *_: signal.raise_signal(number))
        code, out, log = run(*line)
    signal.signal(signal.SIGINT, before)
    assert code == json.loads(out)["exit_code"] == 128 + number
    assert f"WARNING Received {number.name}" in log
    assert "Resuming" in run(*line)[2]


def test_a_closed_stdout_needs_no_sigpipe_and_any_other_pipe_is_worth_a_retry(run, monkeypatch):
    def closed(*arguments):
        raise BrokenPipeError

    dnmf.fit(A, 3).save("model")
    monkeypatch.delattr(signal, "SIGPIPE", raising=False)
    with monkeypatch.context() as patch, open(os.devnull, "w") as sink:
        patch.setattr("sys.stdout", sink)
        patch.setattr("dnmf._cli.main._say", closed)
        assert run("show", "model")[0] == 141
    monkeypatch.setattr("dnmf._cli.show.show", closed)
    assert run("show", "model")[0] == 75


@pytest.mark.parametrize(
    "line",
    [
        "fit a.npy -r 3",
        "consensus a.npy -r 3 --runs 2",
        "update model a.npy",
        "convert a.npy",
        "transform model a.npy",
    ],
)
def test_a_finished_job_says_so_but_only_for_the_same_input_and_settings(line, run):
    dnmf.fit(A[:20], 3).save("model")
    words = [*line.split(), "-o", "out", "--json"]
    first, written = json.loads(run(*words)[1]), os.stat("out/zarr.json").st_mtime_ns
    code, out, _ = run(*words, "--quiet")
    assert (code, json.loads(out)) == (0, first | {"already_finished": True})
    assert "had finished" in run(*words[:-1])[1]
    assert os.stat("out/zarr.json").st_mtime_ns == written
    assert run(*words, "--transpose")[0] == 2
    np.save("a.npy", A[::-1])
    code, _, log = run(*words)
    assert code == 2
    assert "--overwrite" in log


def test_a_job_has_not_finished_if_its_start_changed_or_its_model_is_damaged(run):
    dnmf.fit(A, 3).save("start")
    line = ("fit", "a.npy", "-r", 3, "-o", "model", "--init", "start")
    assert (run(*line)[0], run(*line)[0]) == (0, 0)
    os.rename("model/H/c/0/0", "chunk")
    assert "damaged" in run(*line)[2]
    os.rename("chunk", "model/H/c/0/0")
    dnmf.fit(A[:9], 3).save("start")
    assert run(*line)[0] == 2


@pytest.mark.parametrize(
    "line",
    [
        "transform model a.npy -o W.csv",
        "report model -o page.html",
        "rank a.npy --ranks 2,3 -o ranks.svg",
    ],
)
def test_a_job_that_wrote_a_file_has_finished_while_that_is_as_it_left_it(line, run):
    file = line.split()[-1]
    dnmf.fit(A, 3).save("model")
    words = [*line.split(), "--json"]
    first = json.loads(run(*words)[1])
    assert json.loads(run(*words)[1]) == first | {"already_finished": True}
    Path(file).write_text("the user's own")
    assert (run(*words)[0], Path(file).read_text()) == (2, "the user's own")
    assert (run(*words, "--overwrite")[0], run(*words)[0]) == (0, 0)
    np.save("a.npy", A[::-1])
    dnmf.fit(A, 2).save("model")
    assert run(*words)[0] == 2


def test_the_vocabulary_beside_a_bag_of_words_is_part_of_the_input(run):
    Path("docword.a.txt").write_text("2\n2\n2\n1 1 3\n2 2 4\n")
    for words, code in ("a\nb\n", 0), ("other\nwords\n", 2):
        Path("vocab.a.txt").write_text(words)
        assert run("convert", "docword.a.txt", "-o", "out")[0] == code


def test_weights_are_not_overwritten(run):
    dnmf.fit(A, 3).save("model")
    np.savetxt("w.csv", A, delimiter=",")
    line = "transform model a.npy --weights w.csv -o w.csv --overwrite"
    assert "overlaps" in run(*line.split())[2]


def test_a_retried_update_answers_as_it_did_at_first(run):
    dnmf.fit(A[:20], 3).save("model")
    line = ("update", "model", "a.npy", "-o", "model", "--overwrite")
    assert run(*line)[:2] == run(*line)[:2]
