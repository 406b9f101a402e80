"""`prevalence`, and how much of a component a kept column explains, against pandas."""

import json

import numpy as np
import pandas as pd
import pytest
from support import dense, planted
from test_nights import night

import dnmf

RNG = np.random.default_rng(0)
VALUES = planted(300, 12, 3, dtype=np.float32)
VALUES[::3, :6] += 3 * VALUES.max()
VALUES[7] = 0
KEPT = pd.DataFrame(
    {
        "source": pd.Series(["wire", "blog", "mail"] * 100).mask(np.arange(300) % 50 == 1),
        "size": pd.Categorical(RNG.choice(["S", "M", "L"], 300), ["S", "M", "L", "XL"]),
        "year": RNG.integers(1999, 2003, 300),
        "is_new": RNG.random(300) < 0.5,
        "rating": RNG.choice([0.5, 1.5, np.nan], 300),
        "when": pd.Timestamp("1969-06-01", tz="Asia/Tokyo")
        + pd.to_timedelta(RNG.integers(0, 20_000, 300), "h"),
    }
)
TABLE = pd.concat([pd.DataFrame(VALUES).add_prefix("x"), KEPT], axis=1)
COLUMNS = list(KEPT)


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dnmf._model.prevalence._ROWS_AT_ONCE", 70)


def check(result, kept=KEPT, usages=None):
    usages = dense(result.usages) if usages is None else usages
    usages = pd.DataFrame(usages, kept.index, result.component_names)
    for name in kept.columns.drop("when"):
        expected, found = usages.groupby(kept[name], observed=True).mean(), result.prevalence(name)
        assert (list(found.index), found.index.name) == (list(expected.index), name)
        np.testing.assert_allclose(found, expected, atol=1e-6)
    for every, unit in {"day": "D", "week": "W", "month": "M", "year": "Y"}.items():
        firsts = kept["when"].dt.tz_localize(None).dt.to_period(unit).dt.start_time
        expected, found = usages.groupby(firsts).mean(), result.prevalence("when", every=every)
        assert (list(found.index), list(found)) == (list(expected.index), list(expected))
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_it_equals_a_groupby_in_memory_and_once_saved():
    result = dnmf.fit(dnmf.read(TABLE, keep=COLUMNS), 3)
    check(result)
    result.save("model")
    check(dnmf.load("model"))


@pytest.mark.parametrize("output", [None, "model"])
def test_it_is_summed_on_workers_for_raw_text(client, output):
    words = np.array([f"word{j}" for j in range(12)])
    texts = [" ".join(words.repeat(np.ceil(row).astype(int))) for row in VALUES]
    KEPT.assign(text=texts).to_parquet("corpus.parquet", row_group_size=64)
    check(dnmf.topics("corpus.parquet", 3, keep=COLUMNS, client=client, output=output))


def test_each_component_says_how_much_a_column_explains(run, monkeypatch):
    monkeypatch.setattr("dnmf._model.prevalence._MOST_GROUPS", 3)
    result = dnmf.fit(dnmf.read(TABLE, keep=COLUMNS), 3, output="model")
    known = KEPT["source"].notna()
    usages = pd.DataFrame(dense(result.usages))[known]
    rest = usages - usages.groupby(KEPT["source"]).transform("mean")
    expected = (1 - (rest**2).sum() / (known.sum() - 3) / usages.var()).clip(0)
    assert expected.max() > 0.8
    found = json.loads(run("show", "model", "--json")[1])["explained_by"]
    assert list(found) == ["source", "size", "is_new", "when"]  # the years are too many to store
    np.testing.assert_allclose(found["source"], expected, atol=1e-5)
    assert list(result.prevalence("source").attrs["explains"].values()) == found["source"]
    assert max(found["size"] + found["when"]) < 0.2  # they are random
    check(result)
    result.report("page.html")
    assert f"explains {expected.max():.0%}" in open("page.html").read()  # noqa: SIM115


def test_errors():
    result = dnmf.fit(dnmf.read(TABLE, keep=COLUMNS), 3)
    with pytest.raises(ValueError, match="no kept column 'date'; it has 'source'"):
        result.prevalence("date")
    with pytest.raises(ValueError, match="`every` is for times"):
        result.prevalence("source", every="day")
    with pytest.raises(ValueError, match="every must be one of"):
        result.prevalence("when", every="hour")


@pytest.mark.parametrize("place", ["memory", "saved", "workers"])
def test_updates_carry_it_on_and_count_a_retry_once(place, client):
    table, kept = TABLE.drop(columns="rating"), KEPT.drop(columns="rating")
    model = dnmf.fit(dnmf.read(table[:150], keep=list(kept)), 3)
    usages, how = [dense(model.usages)], {"client": client} if place == "workers" else {}
    how |= {} if place == "memory" else {"output": "model"}
    for batch in (table[150:220], table[220:]):
        model = model.update(batch, 0.3, **how)
        usages.append(dense(model.usages))
    with pytest.warns(UserWarning, match="already"):
        model = model.update(table[150:220], **how)
    model = model.update(table[:0], **how)
    check(model if place == "memory" else dnmf.load("model"), kept, np.vstack(usages))


def test_the_history_of_a_new_subject_begins_with_it():
    def table(day, **options):
        return pd.DataFrame({"text": night(day, **options), "day": pd.Timestamp(2025, 1, day)})

    old = dnmf.fit(dnmf.read(table(1), weighting="tfidf", max_df=0.1, keep=["day"]), 20)
    new = old.update(table(2, story=60))
    (k,) = dnmf.compare(old, new).appeared
    expected = old.prevalence("day").to_numpy()[0] * (np.arange(20) != k)
    np.testing.assert_allclose(new.prevalence("day"), [expected, dense(new.usages).mean(0)], 1e-5)


def test_a_history_that_outgrows_its_room_ends_aloud(monkeypatch):
    monkeypatch.setattr("dnmf._model.prevalence._MOST_GROUPS", 4)
    model = dnmf.fit(dnmf.read(TABLE[:100], keep=COLUMNS), 3).update(TABLE[100:150])
    assert len(model.prevalence("year")) == 4
    with pytest.warns(UserWarning, match="no longer keeps the history of 'year'"):
        model = model.update(TABLE[150:200].assign(year=2003))
    model = model.update(TABLE[200:].assign(year=2004))
    for column, count in (("year", 1), ("rating", 2)):
        with pytest.warns(UserWarning, match="of the last batch alone"):
            assert len(model.prevalence(column)) == count


def test_the_command(run):
    model = dnmf.fit(dnmf.read(TABLE, keep=COLUMNS), 3, output="model")
    assert not run("prevalence", "model", "when", "--every=year", "-o", "years.parquet")[0]
    found = pd.read_parquet("years.parquet").set_index("when")
    np.testing.assert_array_equal(found, model.prevalence("when", every="year"))
    assert list(found.index.year) == [1969, 1970, 1971]


def test_one_untidy_night_costs_only_its_own_rows():
    table = TABLE.drop(columns="rating")
    model = dnmf.fit(dnmf.read(table[:100], keep=list(KEPT.drop(columns="rating"))), 3)
    gaps = table["year"].mask(table.index == 120)
    with pytest.warns(UserWarning, match="left out of the model's history of 'when'"):
        model = model.update(table.assign(year=gaps, when="soon")[100:200])
    tallies = model.update(table[200:])._stored_tallies
    assert (tallies["when"].counts.sum(), tallies["year"].counts.sum()) == (200, 299)
    assert sorted(tallies["year"].groups) == [1999, 2000, 2001, 2002]
