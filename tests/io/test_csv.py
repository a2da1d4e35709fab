"""The writer of catalogs against pandas."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.base.times import from_ns
from mpiapp.store import catalogs

ROWS = st.tuples(
    st.floats(),
    st.floats(width=32),
    st.integers(-(2**63), 2**63 - 1),
    st.booleans(),
    st.none() | st.text('ab ñ,"\n\r', max_size=4),
    st.just(-(2**63)) | st.integers(-(2**51), 2**52).map(lambda us: 1000 * us),
)
TYPES = {"a,b": float, "single": np.float32, "int": np.int64, "flag": bool, "text": object}


@given(st.lists(ROWS, max_size=8), st.sampled_from([*TYPES, None]))
def test_the_bytes_are_those_of_pandas(tmp_path, monkeypatch, rows, only):
    monkeypatch.setattr(catalogs, "_ROWS_AT_ONCE", 3)
    columns = {name: np.array([r[n] for r in rows], TYPES[name]) for n, name in enumerate(TYPES)}
    table = pd.DataFrame(columns).assign(time=from_ns([row[-1] for row in rows]))
    table = table[[only]] if only else table
    catalogs.write_csv(table, tmp_path / "table.csv")
    expected = table.to_csv(index=False, lineterminator="\n", date_format="%Y-%m-%dT%H:%M:%S.%fZ")
    assert (tmp_path / "table.csv").read_bytes() == expected.encode()
