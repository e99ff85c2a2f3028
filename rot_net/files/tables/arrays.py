"""Tables from a program's own data: dense and sparse matrices, structured arrays and data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rot_net.files.tables.cells import name_of
from rot_net.files.tables.table import TEXT_KEYS, Coded, Table, table_of_rows
from rot_net.model import shapes
from rot_net.model.errors import InputError, check_known
from rot_net.model.game import MOST_EDGES

_WORTH = ("cost", "target_utility", "source_utility")
_LIMITS = ("max", "supply", "capacity")  # Infinity is how an array says "no limit".


def _is_sparse(matrix: Any) -> bool:
    return bool(sparse.issparse(matrix))


def _array(value: Any, key: str) -> Any:
    try:
        return value if _is_sparse(value) or np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError as error:
        raise InputError(f"{key}: its rows differ in length.") from error


def _with_blanks(values: Any, blank: Any) -> Any:
    return np.where(blank, None, values.astype(object)) if np.any(blank) else values


def _column(values: Any, key: str) -> Any:
    if key in _LIMITS and values.dtype.kind in "fO":
        return _with_blanks(values, values == np.inf)
    return values


def _edges_of(matrix: Any, key: str) -> Any:
    """Flat positions of the routes that a matrix of costs or utilities has."""
    if _is_sparse(matrix):
        stored = matrix.tocoo()
        return np.unique(stored.row.astype(np.int64) * matrix.shape[1] + stored.col)
    if matrix.size > MOST_EDGES:
        raise InputError(f"{key}: {matrix.size:,} edges are past the limit of {MOST_EDGES:,}.")
    barred = np.ma.getmaskarray(matrix)
    if matrix.dtype.kind in "fO":
        barred = barred | (np.asarray(matrix) == (np.inf if key == "cost" else -np.inf))
    return np.flatnonzero(~barred)


def _nodes(given: Mapping[str, Any], count: int, role: str) -> Table:
    names = (
        [f"{role[0]}{node + 1}" for node in range(count)]
        if given["name"] is None
        else list(map(name_of, given["name"]))
    )
    columns: dict[str, Any] = {}
    for key, value in given.items():
        if value is not None:
            values = np.array(names, object) if key == "name" else np.asarray(_array(value, key))
            if values.ndim and values.size != count:
                raise InputError(f"{role}s: {key} has {values.size} values, but the matrix has {count} {role}s.")
            columns[key] = _column(np.broadcast_to(values.ravel(), count), key)
    columns["name"] = Coded(np.arange(count, dtype=np.int32), names)
    return Table(f"{role}s", columns, count, lambda node: f"index {node}")


def tables_of_matrices(
    edges: Mapping[str, Any], of_sources: Mapping[str, Any], of_targets: Mapping[str, Any]
) -> tuple[Table, Table, Table]:
    matrices = {key: _array(value, key) for key, value in edges.items() if value is not None}
    worth = {key: matrix for key, matrix in matrices.items() if key in _WORTH and matrix.ndim == 2}
    if not worth:
        raise InputError("give cost, or target_utility and source_utility, as a matrix of sources by targets.")
    first = next(iter(worth))
    shape = worth[first].shape
    for key, matrix in matrices.items():
        if matrix.ndim and matrix.shape != shape:
            raise InputError(f"{key} has the shape {matrix.shape}, but {first} has {shape}.")
    # Sparse matrices add edges to each other; a dense one can only bar some.
    stored = [_edges_of(matrix, key) for key, matrix in worth.items() if _is_sparse(matrix)]
    allowed = [_edges_of(matrix, key) for key, matrix in worth.items() if not _is_sparse(matrix)]
    flat = np.unique(np.concatenate(stored)) if stored else allowed.pop()
    for routes in allowed:
        flat = flat[np.isin(flat, routes)]
    source, target = (index.astype(np.int32) for index in np.unravel_index(flat, shape))

    columns: dict[str, Any] = {}
    for key, matrix in matrices.items():
        if _is_sparse(matrix):
            values = np.asarray(sparse.csr_array(matrix)[source, target]) if len(flat) else np.empty(0)
            if key == "capacity":
                values = np.where(np.isin(flat, _edges_of(matrix, key)), values, np.inf)
        else:
            values = np.broadcast_to(np.asarray(matrix), shape)[source, target]
        columns[key] = _column(values, key)
    for role in ("source", "target"):  # A matrix of thresholds has cells for the other shapes too.
        if f"{role}_threshold" in columns and f"{role}_shape" in columns:
            unused = ~np.isin(columns[f"{role}_shape"], [shapes.NAMES[code] for code in shapes.WITH_THRESHOLD])
            columns[f"{role}_threshold"] = _with_blanks(columns[f"{role}_threshold"], unused)
    sources = _nodes(of_sources, shape[0], "source")
    targets = _nodes(of_targets, shape[1], "target")
    columns |= {
        "source": Coded(source, sources.columns["name"].values),
        "target": Coded(target, targets.columns["name"].values),
    }
    return Table("matrix", columns, len(flat), lambda edge: f"[{source[edge]}, {target[edge]}]"), sources, targets


def table_of_records(records: Any, place: str, known: Sequence[str], positions: Sequence[str]) -> Table:
    keys = getattr(getattr(records, "dtype", None), "names", None) or getattr(records, "columns", None)
    if keys is None:
        return table_of_rows(records, place, known, positions)
    check_known("column", keys, known, place)
    columns = {}
    for key in keys:
        values = np.asarray(records[key])
        # In a data frame NaN is a blank cell.
        values = values if isinstance(records, np.ndarray) else _with_blanks(values, values != values)
        columns[key] = values if key in TEXT_KEYS else _column(values, key)
    return Table(place, columns, len(records), lambda row: f"index {row}")
