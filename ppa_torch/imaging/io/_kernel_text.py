"""Parses a table of numbers as text editors and spreadsheets save it."""

import codecs
import csv
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
"""A spreadsheet's error value, such as #REF!, is a broken cell and not a comment."""
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "[": " ", "]": " ", "\x1a": ""}
)


def _decode(data: bytes) -> str:
    """The text in any encoding. Only titles differ between code pages, so an unknown one does no
    harm.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _is_title(line: str) -> bool:
    """Whether it is a line of words. One that starts with a number is data, however broken."""
    first = re.split(r"[\s;,|]+", line.replace('"', " ").strip(" \t;,|"))[0]
    return not (_NUMBER.fullmatch(first) or re.match(r"[+-]?\.?\d", first))


def _cells(lines: list[str]) -> list[list[str]]:
    text = "\n".join(lines)
    inner = "\n".join(
        line.strip(" \t;") for line in lines
    )  # MATLAB ends each row with a semicolon.
    delimiter = next((mark for mark in ";|\t" if mark in inner), None)
    if delimiter is None and "," in text:
        spaced = re.search(r'[\d"] +[+\-\d"]', text) and not re.search(r",\s|\s,", text)
        delimiter = None if spaced else ","
        if delimiter and all(
            re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", line.strip()) for line in lines
        ):
            raise ValueError(
                f"{lines[0].strip()!r} is ambiguous: one number with a decimal comma, or two; "
                "write decimal points, or put a space after each separating comma"
            )
    if delimiter is None:
        return [line.replace('"', " ").strip(" \t;").split() for line in lines]
    stripped = (line.rstrip(" \t;" + delimiter) for line in lines)
    rows = [
        [cell.strip() for cell in row]
        for row in csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
    ]
    while all(row and not row[0] for row in rows):  # The table does not start in the first column.
        rows = [row[1:] for row in rows]
    return rows


def parse_table(data: bytes) -> NDArray[Any]:
    """The table as an array. Separators may be spaces, tabs, commas or semicolons, and decimal
    commas need one of the others.

    Blank lines, ``#`` comments and titles above the numbers are passed over.
    """
    text = _decode(data).translate(_SPELLINGS).splitlines()
    numbered = enumerate((_COMMENT.sub("", line) for line in text), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t;,|"')]
    titles = []
    while lines and _is_title(lines[0][1]):
        titles.append(lines.pop(0))
    if not lines:
        raise ValueError("the file holds no numbers")
    rows = _cells([line for _, line in lines])
    for number, title in titles[-1:]:
        words = re.split(r"[\s;,|]+", title.replace('"', " ").strip())
        if sum(bool(_NUMBER.fullmatch(word)) for word in words) >= max(len(rows[0]) - 1, 2):
            raise ValueError(
                f"line {number} holds {words[0][:40]!r}; expected a number, or # before a title"
            )
    for (number, _), row in zip(lines, rows, strict=True):
        wrong = [cell for cell in row if not _NUMBER.fullmatch(cell)]
        if wrong:
            raise ValueError(f"line {number} holds {wrong[0][:40]!r}; expected a number")
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(row)} numbers, but line {lines[0][0]} has {len(rows[0])}"
            )
    cells = [cell for row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise ValueError(
            f"{commas[0]!r} is ambiguous beside decimal points; use one kind of decimal mark"
        )
    for mark in ",.":
        marked = [cell for cell in cells if mark in cell]
        grouped = all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
        if marked and grouped and any(cell.isdigit() and int(cell) > 9 for cell in cells):
            raise ValueError(f"{marked[0]!r} is ambiguous: {mark!r} may mark decimals or thousands")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])


def is_octave(data: bytes) -> bool:
    return bool(re.search(r"[#%] name: \w+\s+[#%] type: ", _decode(data)))


def parse_octave(data: bytes) -> dict[str, NDArray[Any]]:
    """The real matrices in a file of Octave's text format, by name."""
    arrays, text = {}, "\n".join(_decode(data).splitlines())
    for part in re.split(r"^[#%] name: ", text, flags=re.MULTILINE)[1:]:
        name, *lines = part.splitlines()
        facts = dict(re.findall(r"^[#%] (\w+): *(.*?)\s*$", part, re.MULTILINE))
        kind = facts.get("type", "").removeprefix("global ")
        if not re.fullmatch(r"(float |bool |u?int\d+ |sparse )?matrix", kind):
            continue
        words = " ".join(line for line in lines if not line.startswith(("#", "%"))).split()
        array: NDArray[Any]
        try:
            numbers = np.array(words, float)
            if "ndims" in facts:  # The shape, and then the entries column by column.
                count = int(facts["ndims"])
                array = numbers[count:].reshape(numbers[:count].astype(int), order="F")
            elif kind == "sparse matrix":
                array = np.zeros((int(facts["rows"]), int(facts["columns"])))
                array[numbers[::3].astype(int) - 1, numbers[1::3].astype(int) - 1] = numbers[2::3]
            else:
                array = numbers.reshape(int(facts["rows"]), int(facts["columns"]))
        except (ValueError, KeyError, IndexError) as error:
            raise ValueError(f"Octave's variable {name} is truncated or damaged") from error
        arrays[name.strip()] = array
    return arrays
