"""Plans and homes for clusters that are too large to start."""

import tracemalloc
from collections import Counter
from itertools import groupby

import numpy as np
import pytest

from dnmf._engine.bands import Trace
from dnmf._engine.memory import Footprint, Host, Needs
from dnmf._engine.placement import Keeps, Placement
from dnmf._engine.plan import Plan, Sizes
from dnmf._engine.sums import Tally
from dnmf._engine.traces import check_unchanged


def hosts(count, threads=1, limit=8e9, name="w"):
    return [Host(f"{name}{i}", threads, int(limit), 0) for i in range(count)]


def planned(among, gigabytes, chunks=1000, columns=1000):
    rows = np.arange(chunks + 1) * int(gigabytes * 1e9 / chunks / columns / 4)
    sizes = Sizes(rows, rows * columns * 4.0, gigabytes * 1e9 / chunks, True)
    footprint = Footprint.of(columns, Needs(20, 20), np.dtype("f4"))
    return Plan.make(sizes, footprint, among, False, True)


def moved(before, after):
    return sum(old != new for old, new in zip(before.homes, after.homes, strict=True))


def kept(placement):
    allowed = [each.kept_bytes for each in placement.allowances(Keeps(), False)]
    return np.minimum(allowed, placement.sizes).sum() / placement.sizes.sum()


def test_the_memory_of_a_plan_grows_no_faster_than_the_cluster():
    def peak(count):
        tracemalloc.start()
        Placement.dealt(planned(hosts(count, 32, 100e9), 20 * count, 800 * count))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(32) < 5 * peak(8) < 20e6


@pytest.mark.parametrize("leaver", range(8))
def test_only_the_partitions_of_a_replaced_worker_move(leaver):
    before = Placement.dealt(planned(eight := hosts(8), 16))
    after = before.on([*hosts(1, name="a"), *eight[:leaver], *eight[leaver + 1 :]], {})
    assert moved(before, after) == len(before.homes) / 8


@pytest.mark.parametrize("seed", range(20))
def test_any_change_moves_only_orphans_and_the_share_of_newcomers(seed):
    rng = np.random.default_rng(seed)
    kinds = [(1, 4e9), (4, 16e9), (8, 16e9)]
    pool = [
        Host(f"w{i}", kinds[k][0], int(kinds[k][1]), 0) for i, k in enumerate(rng.choice(3, 30))
    ]
    before = Placement.dealt(planned(pool[:12], rng.choice([5, 500]), 5000))
    staying = [host for host in pool[:12] if rng.random() < 0.8]
    after = before.on(staying + pool[12 : 12 + rng.integers(6)], {})
    assert set(after.homes) <= set(after.hosts)
    assert moved(before, after) == (after.counts - before.counts).total()
    assert max(count / host.threads for host, count in after.counts.items()) <= 1 + 1.3 * len(
        after.homes
    ) / sum(host.threads for host in after.hosts)


def test_a_partition_too_many_stays_with_the_worker_that_has_it():
    nine = hosts(9)
    before = Placement.dealt(planned(nine, 16)).on(nine[:8], {})
    assert len(set(before.counts.values())) == 2
    assert moved(before, before.on(nine[7::-1], {})) == 0


def test_a_newcomer_keeps_what_dask_has_already_moved_to_it():
    before = Placement.dealt(planned(two := hosts(2), 8))
    assert before.on([*two, *hosts(1, name="new")], {0: "new0"}).homes[0].name == "new0"


@pytest.mark.parametrize("is_there_at_first", [False, True])
def test_a_small_worker_takes_nothing_from_what_the_others_keep(is_there_at_first):
    eight, small = hosts(8), hosts(1, limit=1e9, name="small")
    alone = Placement.dealt(planned(eight, 24))
    both = Placement.dealt(planned(small + eight, 24)) if is_there_at_first else alone
    both = both.on(small + eight, {})
    assert kept(alone) == kept(both) == 1
    assert both.largest_sample() > 0.9 * alone.largest_sample()


def test_each_worker_keeps_what_it_has_room_for():
    mixed = hosts(4, limit=4e9) + hosts(4, limit=12e9, name="large")
    placement, taken = Placement.dealt(planned(mixed, 200)), Counter()
    for home, allowance in zip(placement.homes, placement.allowances(Keeps(), False), strict=True):
        taken[home] += allowance.kept_bytes
    assert len(taken) == 8
    assert all(0 < taken[host] < host.room for host in mixed)
    assert taken[mixed[-1]] > 3 * taken[mixed[0]]


def test_partitions_are_dealt_in_rounds_if_a_is_streamed_and_h_is_small():
    def runs(gigabytes, columns):
        return len(
            list(groupby(Placement.dealt(planned(hosts(4), gigabytes, columns=columns)).homes))
        )

    assert runs(40, 1000) >= 16
    assert runs(4, 1000) == runs(40, 2_000_000) == 4


def test_a_plan_is_cut_at_the_rows_that_are_done():
    plan = planned(hosts(4), 2)
    cut = plan.cut_at([0, 1234, plan.edges[1]])
    assert cut.edges == sorted([*plan.edges, 1234])
    assert set().union(*cut.partitions) == set().union(*plan.partitions, [1234])


def test_a_tally_gives_the_same_bits_in_whatever_order_its_parts_come():
    parts, found = np.random.default_rng(0).random((6, 4, 3), "f4"), set()
    for seed in range(5):
        tally = Tally()
        for i in np.random.default_rng(seed).permutation(6).tolist():
            assert i in tally.missing(list(range(7)))
            tally.add(i, i + 1, (parts[i], [i]))
            tally.settle()
        assert tally.total[1] == list(range(6))
        found.add(tally.total[0].tobytes())
    assert len(found) == 1


def test_a_change_is_found_between_passes_that_cut_the_rows_differently():
    before = [Trace(0, 4, 10), Trace(4, 8, 2**64 - 1)]
    check_unchanged(before, [Trace(0, 2, 3), Trace(2, 4, 7), Trace(4, 8, 2**64 - 1)], False)
    check_unchanged(before, [Trace(0, 5, 4), Trace(5, 8, 5)], False)
    with pytest.raises(ValueError, match="changed during the fit, in rows 4 to 7"):
        check_unchanged(before, [Trace(0, 4, 10), Trace(4, 5, 1), Trace(5, 8, 1)], False)
