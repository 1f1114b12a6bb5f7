"""What one cell of text means."""

import re

NULLS = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-", "?"})
BRACKETS = ("[]", "()", "{}")

_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '’\xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[0-9],[0-9]")


def _clean(cell: str) -> str:
    return cell.strip().replace("−", "-")


def is_null(cell: str) -> bool:
    return cell.strip().lower() in NULLS


def is_number(cell: str) -> bool:
    """With either decimal mark, or in groups of thousands."""
    cell = _clean(cell)
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def may_be_thousands(cell: str) -> bool:
    """Such as 1,234 or 1.234."""
    return bool(re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", _clean(cell)))


def to_number(cell: str, decimal: str, grouping: bool = False) -> float:
    """With ``grouping``, a cell such as 1,234 whose mark is not the decimal one is in thousands; otherwise an error."""
    cell = _clean(cell)
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped[1] != decimal and (grouping or not may_be_thousands(cell)):
        cell = cell.replace(grouped[1], "")
    if ("," if decimal == "." else ".") in cell:
        raise ValueError(cell)
    return float(cell.replace(",", "."))


def vector_parts(cell: str) -> list[str]:
    """The numbers of a cell such as "[0.1, 0.2]", "[0.1 0.2]" or "[0,1; 0,2]", as text."""
    inside = cell.strip()
    if inside[:1] + inside[-1:] in BRACKETS:
        inside = inside[1:-1].strip()
    if ";" in inside:
        return inside.split(";")
    if "." not in inside and _DECIMAL_COMMA.search(inside) and len(inside.split()) > 1:
        return [part.removesuffix(",") for part in inside.split()]
    return inside.split(",") if "," in inside else inside.split()


def vector_length(cell: str, bare: bool = True) -> int:
    """How many numbers a cell lists, or 0. With ``bare``, a list of decimals needs no brackets."""
    cell = cell.strip()
    if cell[:1] + cell[-1:] not in BRACKETS and not (bare and cell.count(".") > 1 and not is_number(cell)):
        return 0
    parts = vector_parts(cell)
    if cell[0] == "(" and len(parts) == 1:  # an accountant's negative number
        return 0
    some = parts[:16]
    return len(parts) if parts and 2 * sum(map(is_number, some)) > len(some) and is_number(parts[0]) else 0
