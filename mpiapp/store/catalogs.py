"""Write catalogs as CSV."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.store.atomic import atomic_path

_FORMULA_START = ("=", "+", "-", "@", "\t")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a catalog with ISO 8601 UTC times, and text that no spreadsheet takes for a formula."""
    columns = {}
    for name, values in table.items():
        if values.dtype.kind == "M":
            stamps = values.dt.round("us").to_numpy("datetime64[us]")
            columns[name] = np.where(
                np.isnat(stamps), "", np.datetime_as_string(stamps, timezone="UTC")
            )
        elif values.dtype.kind in "biuf":
            columns[name] = values.to_numpy()
        else:
            codes, texts = pd.factorize(values)
            safe = [f"'{t}" if str(t).startswith(_FORMULA_START) else t for t in texts]
            columns[name] = np.array([*safe, ""], dtype=object)[codes]
    with atomic_path(path) as partial:
        pd.DataFrame(columns).to_csv(partial, index=False, lineterminator="\n")
