"""The stored LFE stacks as ObsPy streams."""

from collections.abc import Iterator, Mapping

import pandas as pd
from obspy import Stream, Trace, UTCDateTime

from mpiapp.base.arrays import Arrays


class StackStreams(Mapping[str, Stream]):
    """Family name -> stream, made when asked for. The channel codes are synthetic ones, ?X?."""

    def __init__(self, tables: dict[str, pd.DataFrame], arrays: Arrays) -> None:
        self._tables, self._arrays = tables, arrays
        names = tables["lfe_stack_index"]["family"] if "lfe_stack_index" in tables else ()
        self._rows = {name: row for row, name in enumerate(names)}

    def __getitem__(self, family: str) -> Stream:
        row = self._rows[family]
        entry = self._tables["lfe_stack_index"].iloc[row]
        rate_hz = float(entry["sampling_rate_hz"])
        band = "H" if rate_hz >= 80 else "B" if rate_hz >= 10 else "M"
        timing = {"sampling_rate": rate_hz, "starttime": UTCDateTime(ns=entry["start"].value)}
        codes = self._tables["lfe_stations"][["network", "station", "location"]].to_dict("records")
        return Stream(
            [
                Trace(samples.copy(), {**site, "channel": f"{band}X{letter}", **timing})
                for site, components in zip(codes, self._arrays["lfe_stacks"][row], strict=True)
                for letter, samples in zip("ZNE", components, strict=True)
                if samples.any()
            ]
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)
