"""The names of components, through everything that shows or keeps them."""

import json
import pickle

import pandas as pd
import pytest
from test_nights import fitted, night

import dnmf


@pytest.fixture(scope="module")
def named():
    return fitted(max_df=0.1).rename({k: f"Subject {k}" for k in range(19)})


def test_only_renamed_headings_change():
    model = fitted(max_df=0.1)
    new = model.rename({3: "Audio", 5: "Video"}).rename({"Audio": "Sound", 5: None})
    assert list(new.to_pandas()[0])[2:6] == ["component_2", "Sound", "component_4", "component_5"]
    assert model.component_names[3] == "component_3"
    assert new.rename({3: None})._names is None
    assert pickle.loads(pickle.dumps(new)).component_names == new.component_names


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({20: "a"}, "no component 20"),
        ({-1: "a"}, "no component -1"),
        ({"Audio": "a"}, "no component 'Audio'"),
        ({0: " "}, "some text"),
        ({0: "Subject 1"}, "another component"),
        ({0: "component_1"}, "another component"),
        ({0: "row"}, "or column"),
        (["a"], "takes a dict"),
    ],
)
def test_bad_names(named, names, words):
    with pytest.raises(ValueError, match=words):
        named.rename(names)


def test_a_component_that_turns_to_a_new_subject_loses_its_name(named):
    new = named.update(night(1, story=60))
    (k,) = (found := dnmf.compare(named, new)).appeared
    assert new.component_names == named.rename({k: None}).component_names != named.component_names
    assert f"Vanished from {k}: Subject {k}: " in repr(found)


def test_a_refit_from_the_model_keeps_them(named):
    assert dnmf.fit(night(1), 20, init=named).component_names == named.component_names


def test_from_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted(max_df=0.1).save("model")
    pd.DataFrame({"text": night(1)}).to_parquet("night.parquet")
    assert not run("rename", "model", "3=A=<b>", "4=Video", "-o", "model", "--overwrite")[0]
    assert not run("rename", "model", "Video=", "-o", "named")[0]
    facts = json.loads(run("update", "named", "night.parquet", "-o", "new", "--json")[1])
    assert facts["names"]["new"][2:5] == ["", "A=<b>", ""]
    assert "A=<b>: " in run("show", "new")[1]
    assert "A=<b>: " in run("compare", "model", "new", "-o", "changes.html")[1]
    assert "A=&lt;b&gt;" in (tmp_path / "changes.html").read_text()
    run("export", "new", "-o", "tables")
    assert list(pd.read_csv("tables/W.csv"))[3:6] == ["component_2", "A=<b>", "component_4"]
    assert run("rename", "model", "Audio", "-o", "other")[0] == 2
