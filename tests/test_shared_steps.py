"""The steps on rows that all workflows share, against plain loops."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.base.arrays import ranges
from mpiapp.base.verdicts import Sieve, is_kept
from mpiapp.io.remarks import as_problems, filled_gap, reading_notes
from mpiapp.parallel.ranks import undeal


@given(st.lists(st.tuples(st.integers(-9, 2**40), st.integers(0, 5))))
def test_ranges_follow_each_other(spans):
    firsts, sizes = np.array(spans, np.int64).reshape(-1, 2).T
    assert ranges(firsts, sizes).tolist() == [a + k for a, size in spans for k in range(size)]


@given(st.integers(0, 20), st.integers(1, 8))
def test_what_was_dealt_comes_back_in_order(count, ranks):
    items = list(range(count))
    assert undeal([items[rank::ranks] for rank in range(ranks)]) == items


@given(st.lists(st.dictionaries(st.integers(0, 7), st.booleans())))
def test_a_sieve_keeps_the_first_reason_and_counts_the_rest(steps):
    sieve, status, left = Sieve(8), ["kept"] * 8, []
    for number, verdicts in enumerate(steps):
        reasons = [f"step {number}, row {row}" for row in verdicts]
        sieve.reject(str(number), list(verdicts.values()), reasons, np.array(list(verdicts), int))
        for (row, fails), reason in zip(verdicts.items(), reasons, strict=True):
            status[row] = reason if fails and status[row] == "kept" else status[row]
        left.append((str(number), status.count("kept")))
    assert (sieve.status.tolist(), sieve.funnel) == (status, left)
    assert is_kept(pd.DataFrame({"status": sieve.status})).tolist() == sieve.kept.tolist()


def test_filled_gaps_of_all_days_make_one_note():
    days = [[filled_gap("A.Z"), "x: truncated"], ["x: truncated", filled_gap("B.Z")], []]
    assert reading_notes(map(as_problems, days)) == [
        "x: truncated",
        "constant or NaN stretches count as gaps in A.Z, B.Z",
    ]
