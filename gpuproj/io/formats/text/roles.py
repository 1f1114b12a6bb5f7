"""Works out which columns hold the vector, and the decimal mark. It refuses to guess about ids."""

import collections
import re
import statistics
from dataclasses import dataclass
from pathlib import Path

from gpuproj.io.formats.text import cells as cell
from gpuproj.io.formats.text.dialect import Dialect
from gpuproj.io.formats.text.records import SPACE
from gpuproj.io.source import ReadOptions, choose

_ID_NAME = re.compile(
    r"(?i:|#|unnamed: \d+|__index_level_\d+__|level_\d+"
    r"|ids?|idx|index|key|row|rowid|label|class|target|.*[ _.-](?:id|idx|index))"
    r"|.*[a-z]I[dD]"
)


@dataclass(frozen=True)
class Roles:
    features: list[int]
    """One column for each number, or with ``listed`` the one column that lists them all."""
    kept: list[int]
    listed: bool
    width: int
    decimal: str


class _Table:
    """The sampled records, by column."""

    def __init__(self, dialect: Dialect) -> None:
        self.names = [name.strip() for name in dialect.header] if dialect.header else None
        self.columns = list(zip(*dialect.sample, strict=True))
        self.filled = [[text for text in column if not cell.is_null(text)] for column in self.columns]
        self.numbers = [[text for text in column if cell.is_number(text)] for column in self.filled]

    def label(self, index: int) -> str:
        return self.names[index] if self.names and self.names[index] else str(index + 1)

    def find(self, name: str, flag: str) -> int:
        if self.names and name.strip() in self.names:
            return self.names.index(name.strip())
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        raise ValueError(f"{flag} {name!r} is neither a column's name nor a number from 1 to {len(self.columns)}")

    def whole(self, index: int) -> bool:
        """Whether the column's numbers are all integers, however they are spelled."""
        return all(_is_integer(text) for text in self.numbers[index])

    def numeric(self, index: int) -> bool:
        """Bad cells among decimals are errors to report. Words among integers make it a column of tokens."""
        filled, numbers = len(self.filled[index]), len(self.numbers[index])
        return numbers > 0 and (numbers == filled or (2 * numbers >= filled and not self.whole(index)))

    def vector_length(self, index: int) -> int:
        lengths = [cell.vector_length(text, bare=len(self.columns) > 1) for text in self.filled[index]]
        return (
            statistics.mode(filter(None, lengths))
            if any(lengths) and 2 * sum(map(bool, lengths)) >= len(lengths)
            else 0
        )


def _is_integer(text: str) -> bool:
    try:
        return float(text.replace(",", ".")).is_integer()
    except ValueError:
        return False


def assign(path: Path, dialect: Dialect, options: ReadOptions) -> Roles:
    table, count = _Table(dialect), dialect.width
    kept = {table.find(name, "--keep") for name in options.keep}
    if dialect.promised_rows is not None or (dialect.delimiter == SPACE and table.numbers[0] != list(table.columns[0])):
        kept.add(0)
    if options.features is not None:
        first, colon, last = options.features.partition(":")
        features = list(range(table.find(first or "1", "--features"), table.find(last or str(count), "--features") + 1))
        if not colon or options.key is not None:
            raise ValueError(f"--features takes a range such as 2:769 or 2:, and no --key; got {options.features!r}")
        features, length = [index for index in features if index not in kept], 0
    else:
        lists = {table.label(i): i for i in range(count) if i not in kept and table.vector_length(i)}
        features, length = [], 0
        if lists or options.key is not None:
            key = choose(path, "column of lists", options.key, list(lists), [table.label(i) for i in range(count)])
            features, length = [lists[key]], table.vector_length(lists[key])
            if options.key is None and sum(table.numeric(i) and not table.whole(i) for i in range(count)) >= max(
                2, length
            ):
                raise ValueError(
                    f"the vectors may be the lists in {key!r} or the columns of numbers; pass --key or --features"
                )
        else:
            features = _number_columns(table, kept)
    if not features:
        raise ValueError("no column holds numbers to project; see --features and --delimiter")
    # A delimiter at the end or start of every line makes a column with nothing in it.
    blank = {i for i in range(count) if not any(table.columns[i]) and not (table.names and table.names[i])}
    texts = [text for i in features for text in table.filled[i]]
    numbers = [part for text in texts for part in cell.vector_parts(text)] if length else texts
    others = sorted(set(range(count)) - set(features) - (blank & {count - 1}))
    return Roles(features, others, bool(length), length or len(features), _decimal(numbers, dialect, options.decimal))


def _number_columns(table: _Table, kept: set[int]) -> list[int]:
    free = [i for i in range(len(table.columns)) if i not in kept]
    named_ids = {
        i for i in free if table.names and _ID_NAME.fullmatch(table.names[i]) and (table.names[i] or table.whole(i))
    }
    numeric = [i for i in free if i not in named_ids and table.numeric(i)]
    if not numeric:
        return []
    # Names such as e0, e1, ... say which columns belong together, whatever their first values are.
    stems = {i: re.sub(r"\d+", "#", table.names[i]) for i in free if i not in named_ids} if table.names else {}
    common, members = collections.Counter(stems[i] for i in numeric).most_common(1)[0] if stems else ("", 0)
    if members > 1 and common.strip("#") and 2 * members >= len(numeric):
        features = [i for i in stems if stems[i] == common]
        doubtful = [i for i in numeric if stems[i] != common]
    else:  # a column among the numbers with bad or missing cells is a feature too, so that they are reported
        inside = range(numeric[0], numeric[-1] + 1)
        broken = [i for i in free if i not in named_ids and i in inside and (table.numbers[i] or not table.filled[i])]
        features = sorted({*numeric, *broken})
        doubtful = _like_ids(table, numeric) or [
            i for i in free if i not in named_ids and i not in features and _mostly_numbers(table, i)
        ]
    if doubtful:
        label, examples = table.label(doubtful[0]), ", ".join(table.columns[doubtful[0]][:3])
        raise ValueError(
            f"column {label!r} ({examples}, ...) may be an id or a label, or a feature; "
            f"give --keep {label!r} to pass it through, or --features FIRST:LAST to say what to project"
        )
    return features


def _mostly_numbers(table: _Table, index: int) -> bool:
    """A column beside the features that may be one of them, spoiled by bad cells or missing values."""
    if not table.filled[index]:
        return any(table.columns[index])
    return len(table.numbers[index]) > (0.8 if table.whole(index) else 0.2) * len(table.filled[index])


def _like_ids(table: _Table, numeric: list[int]) -> list[int]:
    decimals = [i for i in numeric if not table.whole(i)]

    def suspect(index: int) -> bool:
        values = [float(text.replace(",", ".")) for text in table.numbers[index]]
        distinct, at_edge = len(set(values)) == len(values), index in (numeric[0], numeric[-1])
        if decimals:
            return (
                (any(values) and not decimals[0] < index < decimals[-1])
                or (distinct and len(values) > 1)
                or (at_edge and len(values) == 1)
            )
        rising = values == sorted(values) and values[0] < values[-1]
        return (at_edge and (distinct or rising)) or (distinct and rising and len(values) > 4)

    return [i for i in numeric if table.whole(i) and suspect(i)]


def _decimal(numbers: list[str], dialect: Dialect, given: str | None) -> str:
    if given is not None:
        if given not in (".", ","):
            raise ValueError(f"--decimal must be '.' or ',', got {given!r}")
        return given
    marked = [text for text in numbers if ("," in text or "." in text) and cell.is_number(text)]
    telling = [text for text in marked if not cell.may_be_thousands(text)]
    if telling:
        return statistics.mode("," if text.rfind(",") > text.rfind(".") else "." for text in telling)
    for text in marked:
        if "," in text or dialect.delimiter == ";":
            raise ValueError(
                f"the mark in {text.strip()!r} may be a decimal point or separate thousands; pass --decimal"
            )
    return "."
