"""Works out which columns of any table hold the vectors, from a sample of its rows.

One rule serves text, Parquet, Arrow and JSON. The choice stands only if nothing that it passes over looks as much
like vector data, and nothing in it looks unlike its neighbours. Otherwise the error names the flag that settles it.
"""

import collections
import math
import re
import statistics
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuproj.io import cells as cell
from gpuproj.io.source import ReadOptions, choose, listed

_ID_NAME = re.compile(
    r"(?i:|#|unnamed: \d+|__index_level_\d+__|level_\d+"
    r"|ids?|idx|index|key|row|rowid|label|class|target|.*[ _.-](?:id|idx|index))"
    r"|.*[a-z]I[dD]"
)
_DECIMAL = re.compile(r"(?<![\w.])-?\d+\.\d+(?:e[-+]?\d+)?(?![\w.])")
_FRAGMENT = re.compile(
    r"^\s*-?\d*\.\d+\s*[\])};|]|[\[({;|,\t]\s*-?\d*\.\d+(?:e[-+]?\d+)?\s*$"
)  # of a list that was cut up
_WORD = re.compile(r"(?<!\S)[^\W\d_]{2,}(?!\S)")
ODD_SIZE = 10  # an outer column that is always this many times the largest of the rest is no feature


class Listing(NamedTuple):
    """A column with a list of numbers in each cell."""

    length: int
    whole: bool


class Roles(NamedTuple):
    features: list[int]
    """One column for each number, or with ``listed`` the one column that lists them all."""
    listed: bool
    width: int


def _value(text: str) -> float:
    """NaN for a null, infinity for text, and 0.5 for a number that is neither plain nor finite."""
    try:
        value = float(text)
    except ValueError:
        if not cell.is_number(text):
            return np.nan if cell.is_null(text) else np.inf
        value = (
            float(plain)
            if (plain := text.strip().replace(",", ".", 1)).lstrip("-").replace(".", "", 1).isdecimal()
            else 0.5
        )
    return math.inf if "_" in text else value if math.isfinite(value) else 0.5


class Table:
    """Sampled rows as text. ``lists`` are the columns that a format with types declares as lists."""

    def __init__(
        self, names: Sequence[str] | None, columns: Sequence[Sequence[str]], lists: dict[int, Listing]
    ) -> None:
        self.names, self.columns = [name.strip() for name in names] if names else None, columns
        self.values = np.fromiter(map(_value, chain.from_iterable(columns)), float).reshape(len(columns), -1)
        finite = np.isfinite(self.values)
        self.filled, self.numbers = (~np.isnan(self.values)).sum(1), finite.sum(1)
        self.whole = (np.where(finite, self.values, 0) % 1 == 0).all(1)
        # Bad cells among decimals are errors to report. Words among integers make it a column of tokens.
        self.numeric = (self.numbers > 0) & (
            (self.numbers == self.filled) | (2 * self.numbers >= self.filled) & ~self.whole
        )
        self.texts = {
            i: [t for t in columns[i] if not cell.is_null(t)]
            for i in np.flatnonzero(self.numbers < self.filled).tolist()
        }
        self.typed, self.lists = set(lists), {i: found for i in self.texts if (found := self._listing(i))} | lists

    def _listing(self, index: int) -> Listing | None:
        lengths = [cell.vector_length(text, bare=len(self.columns) > 1) for text in self.texts[index]]
        if 2 * sum(map(bool, lengths)) < len(lengths):
            return None
        return Listing(statistics.mode(filter(None, lengths)), not any("." in text for text in self.texts[index]))

    def decimals_in_text(self, index: int) -> int:
        """How many a typical cell holds, if it is not prose."""
        counts = ((len(_DECIMAL.findall(text)), len(_WORD.findall(text))) for text in self.texts[index][:20])
        return statistics.median_low(numbers * (numbers > 2 * words) for numbers, words in counts)

    def label(self, index: int) -> str:
        return self.names[index] if self.names and self.names[index] else str(index + 1)

    def flag_for(self, index: int) -> str:
        return self.label(index) if self.find(self.label(index), "") == index else str(index + 1)

    def find(self, name: str, flag: str) -> int:
        if self.names and name.strip() in self.names:
            return self.names.index(name.strip())
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        raise ValueError(f"{flag} {name!r} is neither a column's name nor a number from 1 to {len(self.columns)}")


def assign(path: Path, table: Table, options: ReadOptions, tokens: Sequence[int] = ()) -> Roles:
    """``tokens`` are columns that the format itself says are no features."""
    count, kept = len(table.columns), {table.find(name, "--keep") for name in options.keep}
    if options.features is not None:
        first, colon, last = options.features.partition(":")
        if not colon or options.key is not None:
            raise ValueError(f"--features takes a range such as 2:769 or 2:, and no --key; got {options.features!r}")
        span = range(
            table.find(first, "--features") if first else 0, table.find(last, "--features") + 1 if last else count
        )
        features = sorted(set(span) - kept - set(tokens))
    elif options.key is not None or table.lists.keys() - kept:
        return _list_column(path, table, options.key, kept)
    else:
        features = _number_columns(table, sorted(set(range(count)) - kept - set(tokens)))
        _check_texts(table, kept, features, len(features))
    if not features:
        names = listed((table.names or [])[:40])
        raise ValueError(
            f"it has no list column of numbers{f'; it holds {names}' * bool(names)}, and no columns of numbers"
        )
    return Roles(features, False, len(features))


def _list_column(path: Path, table: Table, key: str | None, kept: set[int]) -> Roles:
    typed = max((table.lists[i].length for i in table.typed - kept), default=0)
    rivals = [
        i for i, found in table.lists.items() if i not in kept and (key or i in table.typed or found.length >= typed)
    ]
    lists = {table.label(i): i for i in sorted(rivals)}
    index = lists[
        choose(path, "list column of numbers", key, list(lists), list(map(table.label, range(len(table.columns)))))
    ]
    length, whole = table.lists[index]
    if index not in table.typed and any(re.search(r"\d[\s,]+\.\.\.[\s,]", text) for text in table.texts[index]):
        remedy = "the values are not in the file; save it again from x.tolist(), or as Parquet"
        raise ValueError(
            f"NumPy or torch cut the arrays in {table.label(index)!r} short when printing (...), so {remedy}"
        )
    if key is None:
        decimals = [i for i in np.flatnonzero(table.numeric & ~table.whole).tolist() if i not in kept]
        if len(decimals) >= max(2, min(length, 3) if whole else length):
            span = f"{table.flag_for(decimals[0])}:{table.flag_for(decimals[-1])}"
            flags = f"--key {table.label(index)!r}, or --features {span!r}"
            raise ValueError(
                f"the vectors may be the lists in {table.label(index)!r} or the columns of numbers; pass {flags}"
            )
        _check_texts(table, kept | {index}, [], 3 if whole else length)
    return Roles([index], True, length)


def _check_texts(table: Table, kept: set[int], features: list[int], width: int) -> None:
    """Text may hide the real vectors in a form that is not understood, or their ends if the delimiter is wrong."""
    beside = (features[0] - 1, features[-1] + 1) if features else ()
    for index in sorted(table.texts.keys() - kept - set(features)):
        cut = index in beside and all(_FRAGMENT.search(text) for text in table.texts[index])
        if cut or table.decimals_in_text(index) >= max(3, width):
            remedy = f"give --keep {table.flag_for(index)!r} to pass it through, or see --delimiter"
            example = table.texts[index][0][:40]
            raise ValueError(
                f"column {table.label(index)!r} ({example!r}) looks like vector data that cannot be read; {remedy}"
            )


def _number_columns(table: Table, free: list[int]) -> list[int]:
    names = table.names
    free = [i for i in free if not (names and _ID_NAME.fullmatch(names[i]) and (names[i] or table.whole[i]))]
    if not (numeric := [i for i in free if table.numeric[i]]):
        return []
    # Names such as e0, e1, ... or 0, 1, ... say which columns belong together, whatever their first values are.
    stems = {i: re.sub(r"\d+(\.\d+)?", "#", names[i]) for i in free} if names else {}
    common, members = collections.Counter(stems[i] for i in numeric).most_common(1)[0] if stems else ("", 0)
    if members > 1 and common and 2 * members >= len(numeric):
        features = [i for i in free if stems[i] == common]
        doubtful = [i for i in numeric if stems[i] != common] or ([] if common != "#" else _like_ids(table, numeric))
    else:  # a column among the numbers with bad or missing cells is a feature too, so that they are reported
        inside = range(numeric[0], numeric[-1] + 1)
        features = [i for i in free if i in inside and (table.numbers[i] or not table.filled[i])]
        spoiled = [i for i in sorted(set(free) - set(features)) if _mostly_numbers(table, i)]
        doubtful = _like_ids(table, numeric) or spoiled or _outsized(table, numeric)
    if doubtful:
        label, examples = table.label(doubtful[0]), ", ".join(table.columns[doubtful[0]][:3])
        raise ValueError(
            f"column {label!r} ({examples}, ...) may be an id or a label, or a feature; give --keep "
            f"{table.flag_for(doubtful[0])!r} to pass it through, or --features FIRST:LAST to say what to project"
        )
    return features


def _mostly_numbers(table: Table, index: int) -> bool:
    """A column beside the features that may be one of them, spoiled by bad cells or missing values."""
    if not table.filled[index]:
        return any(table.columns[index])
    return bool(table.numbers[index] > (0.8 if table.whole[index] else 0.2) * table.filled[index])


def _outsized(table: Table, numeric: list[int]) -> list[int]:
    sizes = np.abs(np.nan_to_num(table.values[numeric], posinf=0))
    ends = ((0, sizes[1:]), (-1, sizes[:-1])) if len(numeric) > 4 and sizes.shape[1] > 1 else ()
    return [numeric[end] for end, rest in ends if np.median(sizes[end]) > ODD_SIZE * rest.max() > 0]


def _like_ids(table: Table, numeric: list[int]) -> list[int]:
    decimals = [i for i in numeric if not table.whole[i]]

    def suspect(index: int) -> bool:
        values = [value for value in table.values[index].tolist() if abs(value) < np.inf]
        distinct, at_edge = len(set(values)) == len(values), index in (numeric[0], numeric[-1])
        if decimals:
            outside = any(values) and not decimals[0] < index < decimals[-1]
            return outside or (distinct and len(values) > 1) or (at_edge and len(values) == 1)
        rising = values == sorted(values) and values[0] < values[-1]
        return (at_edge and (distinct or rising)) or (distinct and rising and len(values) > 4)

    return [i for i in numeric if table.whole[i] and suspect(i)]
