"""From JSON values to flat records, each of which is one row."""

from collections.abc import Iterator
from typing import Any

from gpuproj.io import cells

Record = dict[str, Any]


def is_vector(value: Any) -> bool:
    """A list of numbers or of decimals as text, or base64. Only the ends of a list are looked at."""
    if isinstance(value, str):
        return cells.BASE64.fullmatch(value) is not None and cells.vector_length(value) > 0
    if not isinstance(value, list) or not value or isinstance(value[-1], list | dict):
        return False
    first = value[0]
    return type(first) in (int, float) or (isinstance(first, str) and "." in first and cells.is_number(first))


def _holds_vectors(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_vectors, value.values()))
    return is_vector(value) or (isinstance(value, list) and bool(value) and _holds_vectors(value[0]))


def containers(name: str, value: Any) -> Iterator[str]:
    """Those on the way to a vector."""
    if _holds_vectors(value) and not is_vector(value):
        yield name
        for key, item in value.items() if isinstance(value, dict) else [("", value[0])]:
            yield from containers(".".join(filter(None, (name, key))), item)


def flattened(name: str, value: Any, opened: set[str]) -> list[Record]:
    """Containers in ``opened`` become dotted keys. Such a list gives a row for each item, as do lists beside it."""
    if name not in opened or not isinstance(value, dict | list) or is_vector(value) or not value:
        return [{name: value}]
    if isinstance(value, list):
        return [row for item in value for row in flattened(name, item, opened)]
    parts = {key: flattened(f"{name}.{key}" if name else key, item, opened) for key, item in value.items()}
    count = max(map(len, parts.values()))
    for key, rows in parts.items():
        if len(rows) == 1 < count and isinstance(value[key], list) and len(value[key]) == count:
            parts[key] = [dict.fromkeys(rows[0], item) for item in value[key]]
        elif len(rows) not in (1, count):
            raise ValueError(f"has lists of {len(rows)} and of {count} vectors")
    return [{k: v for rows in parts.values() for k, v in rows[i % len(rows)].items()} for i in range(count)]


def as_record(value: Any) -> Record:
    """A bare vector, or one after its id, gets keys."""
    if isinstance(value, list) and len(value) == 2 and is_vector(value[1]) and not isinstance(value[0], list | dict):
        return {"id": value[0], "embedding": value[1]}
    return value if isinstance(value, dict) else {"embedding": value}


def keyed_by_id(value: Any, key: str | None, notes: list[str]) -> Any:
    """Objects whose keys are the rows' ids, as lists of records. One that ``key`` points into stays as it is."""
    if not isinstance(value, dict) or not value:
        return value
    if key is not None and any(f".{key}".endswith(f".{name}") and is_vector(item) for name, item in value.items()):
        return value
    items = list(value.values())
    if len(items) > 1 and _is_column_of_vectors(value) and len(items[0] or ()) == len(items[1] or ()):
        return [{"id": name, "embedding": vector} for name, vector in value.items()]
    if not all(isinstance(item, dict) and len(item) > 1 and item.keys() == items[0].keys() for item in items):
        return {name: keyed_by_id(item, key, notes) for name, item in value.items()}
    numbered = all(map(str.isdecimal, items[0]))
    if not _holds_vectors(value):
        if not numbered and not any(map(str.isdecimal, value)):
            raise ValueError("its outer keys may be rows or columns; save it as a list of records")
        notes.append('the outer keys were taken as columns, as pandas writes; for rows, save with orient="records"')
    elif sum(map(_is_column_of_vectors, items)) not in range(1, max(2, len(items) + numbered)):
        return [{"id": name} | item for name, item in value.items()] if len(items) > 1 else value
    return [{"index": row} | {name: column[row] for name, column in value.items()} for row in items[0]]


def _is_column_of_vectors(item: Record) -> bool:
    """A few lists may be spoiled, so that their rows are reported."""
    others = [value for value in item.values() if value is not None and not is_vector(value)]
    return 4 * len(others) < len(item) and all(isinstance(value, list) for value in others) and _holds_vectors(item)
