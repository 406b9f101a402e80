import csv
import json
import re
import shutil
import socket
from pathlib import Path

import anndata
import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import dense, planted, true_error

import dnmf

A = planted(40, 12)
COLUMNS = ["<script>alert(1)</script>", "=1+1", "$x^", "@a", *(f"w{j}" for j in range(8))]
FRAME = pd.DataFrame(A, [f"-doc {i}" for i in range(40)], COLUMNS)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    FRAME.to_csv(folder / "a.csv")
    dnmf.fit(folder / "a.csv", 4).save(folder / "model")
    return folder


@pytest.fixture(autouse=True)
def folder(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path, dirs_exist_ok=True))
    return tmp_path


def test_fit_answers_on_stdout_and_logs_on_stderr(run):
    flags = "--solver hals --alpha-w 1e-4 --max-iter 7 --tol 0 --no-accelerate --dtype float32"
    code, out, err = run("fit", "a.csv", "-r", 3, "-o", "new", "--json", *flags.split())
    model = dnmf.load("new")
    assert code == 0
    assert json.loads(out)["relative_error"] == pytest.approx(true_error(A, model), abs=1e-5)
    assert "Pass 7:" in err
    wanted = {"solver": "hals", "alpha_W": 1e-4, "accelerate": False, "dtype": "float32"}
    assert wanted.items() <= model.settings.items()
    assert run("fit", "a.csv", "-r", 3, "-o", "quiet", "-q", "--transpose")[2] == ""
    assert dnmf.load("quiet").row_names == COLUMNS


def test_the_same_line_again_resumes_and_yesterdays_model_is_a_start(run):
    line = "fit a.csv -r 4 -o model --overwrite --init model --checkpoint saved --json"
    first, again = run(*line.split()), run(*line.split())
    assert first[:2] == again[:2]
    assert "Resuming" in again[2]
    assert dnmf.load("model").settings["init"] == "given"


@pytest.mark.slow
def test_a_scheduler_by_flag_or_setting(run, client):
    address = client.scheduler.address
    assert "2 worker(s)" in run("fit", "a.csv", "-r", 3, "-o", "a", "--scheduler", address)[2]
    with dask.config.set(dask.config.collect_env({"DASK_SCHEDULER_ADDRESS": address})):
        assert "2 worker(s)" in run("fit", "a.csv", "-r", 3, "-o", "b")[2]


def test_an_unreachable_scheduler_is_worth_a_retry(run):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        code, _, err = run("fit", "a.csv", "-r", 3, "-o", "new", "--scheduler", address)
    assert (code, err.count("\n")) == (75, 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit a.csv -r 3 -o model", "--overwrite"),
        ("fit a.csv -r 3 -o a.csv --overwrite", "overlaps the input"),
        ("fit a.csv -r 3 -o . --overwrite", "overlaps the input"),
        ("fit a.csv -r 3 -o model/H --overwrite", "not a dnmf model"),
        ("fit a.csv -r 3 -o new --checkpoint new/saved", "outside the output"),
        ("fit b.csv -r 3 -o new", "nothing at"),
        ("fit a.csv -r 30 -o new", "from 1 to 12"),
        ("fit a.csv -r x -o new", "invalid int"),
        ("fit a.csv -r 3 -o new --solver cd", "'arknls'"),
        ("fit a.csv -r 3 -o new --init svd", "nndsvd"),
        ("fit a.csv -r 3 -o new --layer raw", "does not apply"),
        ("fit a.csv -r 3 -o new --workers 0", "--workers"),
        ("transform model a.csv -o model --overwrite", "overlaps"),
        ("show a.csv", "no dnmf model"),
        ("show model --top 0", "at least 1"),
        ("report model -o r.html --image-shape 5x5", "12 columns"),
        ("rank a.csv --ranks 2-5", "5,10,20"),
    ],
)
def test_a_mistake_is_one_line_and_exit_code_two(line, message, run, folder):
    before = sorted(folder.rglob("*"))
    code, out, err = run(*line.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize("output", ["W.zarr", "W.parquet", "W.csv"])
def test_transform_matches_columns_and_says_what_did_not(output, run):
    FRAME[COLUMNS[::-1]].assign(extra=1).to_csv("b.csv")
    code, _, err = run("transform", "model", "b.csv", "-o", output)
    assert code == 0
    assert "not in the model ('extra')" in err
    np.testing.assert_allclose(dense(dnmf.read(output).data), dnmf.load("model").W, atol=1e-7)
    assert dnmf.read(output).row_names[1].endswith("-doc 1")


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_convert_writes_what_anndata_reads(kind, run, monkeypatch):
    monkeypatch.setattr("dnmf._formats.matrix.CHUNK_BYTES", 500)
    anndata.AnnData(kind(A), FRAME[[]], FRAME.T[[]]).write_h5ad("a.h5ad")
    assert run("convert", "a.h5ad", "-o", "a.zarr")[0] == 0
    pd.testing.assert_frame_equal(anndata.read_zarr("a.zarr").to_df(), FRAME, check_exact=True)
    np.testing.assert_array_equal(dense(dnmf.read("a.zarr").data), A)


def test_show(run):
    top = dnmf.load("model").top_features(3)
    assert json.loads(run("show", "model", "--top", 3, "--json")[1])["top_features"] == top
    assert ", ".join(top[2]) in run("show", "model")[1]


def test_export_is_exact_and_keeps_labels_as_text(run):
    assert run("export", "model", "-o", "out")[0] == 0
    assert run("export", "model", "-o", "out")[0] == 2
    assert run("export", "model", "-o", "out", "--format", "parquet")[0] == 0
    with open("out/H.csv", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert [row[0] for row in rows[:4]] == [COLUMNS[0], "'=1+1", "$x^", "'@a"]
    model, table = dnmf.load("model"), pd.read_parquet("out/W.parquet").set_index("row")
    np.testing.assert_array_equal(np.array(rows)[:, 1:].astype(float).T, model.H)
    np.testing.assert_array_equal(table, model.W)
    assert list(table.index) == model.row_names


def test_the_report_stands_alone_and_keeps_labels_as_text(run, folder):
    assert run("report", "model", "-o", "r.html", "--image-shape", "3x4", "--top", 12)[0] == 0
    page = (folder / "r.html").read_text("utf-8")
    assert "<script>alert" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert set(re.findall(r'(?:src|href)="(data:|#|)', page)) == {"data:", "#"}
    shares = [float(share) for share in re.findall(r"<span>([\d.]+)%", page)]
    model = dnmf.load("model")
    masses = np.sort(np.asarray(model.W).sum(axis=0) * model.H.sum(axis=1))[::-1]
    np.testing.assert_allclose(shares, 100 * masses / masses.sum(), atol=0.051)


def test_plots_are_figures_of_the_results_numbers(folder):
    result = dnmf.fit(FRAME, 4, diagnostics=True, alpha_W=1e-3)
    error, objective = dnmf.plot.convergence(result).axes
    assert error.lines[0].get_ydata()[-1] == result.history[-1].relative_error
    assert objective.lines[0].get_ydata()[-1] == result.history[-1].objective
    assert len(dnmf.plot.diagnostics(result).axes) == 4
    figure = dnmf.plot.top_features(result, 12)
    figure.savefig(folder / "top.png")  # "$x^" must not be taken for a formula
    assert figure.axes[0].get_yticklabels()[0].get_text() == result.top_features()[0][0]


def test_rank(run, folder):
    np.save("b.npy", planted(200, 60, 4))
    code, out, _ = run("rank", "b.npy", "--ranks", "2:6,10", "-o", "ranks.png", "--json")
    assert (code, json.loads(out)["ranks"], json.loads(out)["best"]) == (0, [2, 3, 4, 5, 6, 10], 4)
    assert (folder / "ranks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_demo_finds_topics(run):
    code, out, err = run("demo", "--json", "-o", "topics")
    assert code == 0
    assert "2 worker(s)" in err
    assert any({"file", "path"} & set(words) for words in json.loads(out)["top_features"])
    assert len(dnmf.load("topics").H) == 20
    assert "<q " in Path(json.loads(out)["report"]).read_text("utf-8")
