"""Catalogs as their authors publish them, without a header or with one of their own kind."""

import re
from pathlib import Path

from mpiapp.io.remarks import remark

_PLACE = ["latitude", "longitude", "depth_km"]
_SPLIT_TIME = ["year", "month", "day", "hour", "minute", "second"]
_SHELLY = [*_SPLIT_TIME[:3], "s_of_day", *_SPLIT_TIME[3:], "ccsum", "mean_cc", "med_cc", "seqday"]
_DATE, _CLOCK = r"\d{4}[-/]\d\d?[-/]\d\d?", r"\d\d?:\d\d:\d\d([.,]\d*)?Z?"
_NUMBER = r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?|(?i:nan)|"


def plain_isc(text: str) -> str:
    """Return the ISC Bulletin's CSV with its first magnitude only, up to the line STOP."""
    if "EVENT_CATALOGUE" not in text[:20_000]:
        return text
    lines = re.split(r"^\s*STOP\s*$", text, maxsplit=1, flags=re.M)[0].split("\n")
    header = next((line for line in lines if line.lstrip().startswith("EVENTID")), "")
    names = [name.strip() for name in header.split(",")]
    width = names.index("MAG") + 1 if "MAG" in names else None
    return "\n".join(",".join(line.split(",")[:width]) for line in lines)


def plain_bostock(text: str, path: Path) -> str:
    """Return rows of family, yymmdd, hour (1 to 24), second and magnitude under a usual header."""
    row = re.compile(r" ?(\d+) (\d{5,6}) (\d\d?) (\d+(?:\.\d*)?)((?: \S+){0,2}) ?")

    def cells(line: str) -> str:
        return "" if line.lstrip().startswith(("#", "%")) else re.sub(r"[\s,]+", " ", line)

    first = next((line for line in map(cells, text[:20_000].split("\n")) if line.strip()), "")
    if not row.fullmatch(first) or re.search(r"(?im)^[#%].*\b(time|date|year)\b", text[:20_000]):
        return text
    lines = []
    for line in map(cells, text.split("\n")):
        found = row.fullmatch(line)
        if found and 1 <= int(found[3]) <= 24 and float(found[4]) < 3700:
            date, (minute, second) = found[2].zfill(6), divmod(float(found[4]), 60)
            hour, minute = divmod(60 * (int(found[3]) - 1) + int(minute), 60)
            year = int(date[:2]) + (1900 if int(date[:2]) >= 69 else 2000)
            size = (found[5].split() or ["nan"])[0]
            line = f"{found[1]} {year} {date[2:4]} {date[4:]} {hour} {minute} {second:.6f} {size}"
        elif line.strip():
            return text
        lines.append(line)
    remark(
        f"{path}: no header; read as family, yymmdd, hour from 1 to 24, second of the hour and "
        "magnitude (Bostock's layout), in UTC"
    )
    return "\n".join([" ".join(["family", *_SPLIT_TIME, "magnitude"]), *lines])


def dated_layout(rows: list[list[str]]) -> list[str] | None:
    """Return names for the columns of rows that start with a time; None if they do not."""
    width = min(map(len, rows))
    columns = [[row[place].strip() for row in rows] for place in range(width)]

    def fit(place: int, pattern: str) -> bool:
        return place < width and all(re.fullmatch(pattern, cell) for cell in columns[place])

    def values(place: int) -> list[float]:
        return [abs(float(cell.replace(",", ".") or "nan")) for cell in columns[place]]

    is_split = fit(0, r"(19|20)\d\d") and fit(1, r"0?\d|1[012]") and fit(2, r"[0-3]?\d")
    if is_split and width == len(_SHELLY) + 5 and fit(3, r"\d+\.\d*") and fit(4, r"\d\d?"):
        return [*_SHELLY, "family", *_PLACE, "channels"]
    if is_split and fit(3, r"[0-2]?\d") and fit(4, r"[0-6]?\d") and fit(5, r"[0-6]?\d([.,]\d*)?"):
        names = list(_SPLIT_TIME)
    elif fit(0, _DATE) and fit(1, _CLOCK):
        names = ["date", "time"]
    elif fit(0, f"{_DATE}[T ]{_CLOCK}"):
        names = ["time"]
    else:
        return None
    at = len(names)
    decimal = r"[-+]?\d+[.,]\d+"
    if at < width and not any(re.fullmatch(decimal, cell) for cell in columns[at]):
        if width > at + 1 and not (fit(at + 1, decimal) and fit(at + 2, decimal)):
            return None
        names.append("family")
    at = len(names)
    if width < at + 2 or not (fit(at, _NUMBER) and fit(at + 1, _NUMBER)):
        return names if width == at else None
    place = _PLACE if max(values(at)) <= 90 else [_PLACE[1], _PLACE[0], _PLACE[2]]
    names += place[: 2 + fit(at + 2, _NUMBER)]
    if len(names) == at + 3 and fit(at + 3, _NUMBER) and not max(values(at + 3)) > 10:
        names.append("magnitude")
    # The World Tremor Database ends on a duration and a residual.
    if names[:2] == ["date", "time"] and len(names) == 6 and width == 8:
        names += ["duration_s", "residual"]
    return names
