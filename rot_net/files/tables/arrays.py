"""Tables from a program's own data: dense and sparse matrices, structured arrays and data frames.

Data frames, series and dicts are matched by their labels. It does not import pandas.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rot_net.files.tables.cells import name_of
from rot_net.files.tables.table import TEXT_KEYS, Coded, Table, table_of_rows
from rot_net.model import shapes
from rot_net.model.errors import InputError, check_known, listing, unknown
from rot_net.model.game import MOST_EDGES

Labels = list[str] | None
_FOR_EVERY_NODE = ("supply", "demand", "max")  # Any other column may leave nodes out.
_WORTH = ("cost", "target_utility", "source_utility")
_LIMITS = ("max", "supply", "capacity", "attack_limit")  # Infinity is how an array says "no limit".


def _labels(index: Any, key: str) -> list[str]:
    labels = [name_of(label) for label in index]
    if len(set(labels)) < len(labels):
        twice = next(label for at, label in enumerate(labels) if label in labels[:at])
        raise InputError(f'{key}: the label "{twice}" appears twice.')
    return labels


def _is_positions(labels: Labels) -> bool:
    """As pandas numbers what has no labels."""
    return labels is None or labels == [str(at) for at in range(len(labels))]


def _matrix(value: Any, key: str) -> tuple[Any, Labels, Labels]:
    if hasattr(value, "unstack") and getattr(getattr(value, "index", None), "nlevels", 1) == 2 and value.ndim == 1:
        value = dict(value.items())
    if hasattr(value, "columns") and hasattr(value, "index"):
        return np.asarray(value), _labels(value.index, key), _labels(value.columns, key)
    if not isinstance(value, Mapping):
        return value, None, None
    cells: dict[tuple[str, ...], Any] = {}
    for outer, inner in value.items():
        if hasattr(inner, "items"):
            cells |= {(name_of(outer), name_of(label)): cell for label, cell in inner.items()}
        elif isinstance(outer, tuple) and len(outer) == 2:
            cells[tuple(map(name_of, outer))] = inner
        else:
            raise InputError(f"{key}: a dict gives {{source: {{target: value}}}} or {{(source, target): value}}.")
    rows, columns = (
        {label: at for at, label in enumerate(dict.fromkeys(pair[end] for pair in cells))} for end in (0, 1)
    )
    matrix = np.ma.masked_array(np.full((len(rows), len(columns)), None, object), True)
    for (row, column), cell in cells.items():
        matrix[rows[row], columns[column]] = cell
    return matrix, list(rows), list(columns)


def _vector(value: Any, key: str) -> tuple[Any, Labels]:
    if isinstance(value, Mapping):
        return np.array(list(value.values()), object), _labels(value, key)
    if hasattr(value, "index") and hasattr(value, "to_numpy") and value.size == len(value.index):
        return np.asarray(value).ravel(), _labels(value.index, key)
    return value, None


class _Axis:
    """The sources' labels, or the targets', in the order of the problem."""

    def __init__(
        self,
        role: str,
        given: Sequence[Any] | None,
        of_matrices: list[Labels],
        of_vectors: list[Labels],
        count: int | None,
    ) -> None:
        self.role = role
        self.names = None if given is None else list(map(name_of, given))
        first = next((labels for labels in of_matrices if not _is_positions(labels)), None)
        # Names that are not the matrix's own labels rename them, in order.
        self.labels = first if first is not None and not set(first) <= set(self.names or ()) else self.names
        whole = [labels for labels in of_vectors if labels and not _is_positions(labels) and len(labels) == count]
        if self.labels is None and whole:
            numbered = any(one is not None and set(one) == set(whole[0]) for one in of_matrices)
            self.labels = [str(at) for at in range(len(whole[0]))] if numbered else whole[0]
        if self.labels is None and count is not None and any(not _is_positions(labels) for labels in of_vectors):
            self.labels = [f"{role[0]}{at + 1}" for at in range(count)]
        self.names = self.names or self.labels

    def places(self, labels: Labels, key: str, complete: bool) -> list[int] | None:
        """Where each node is among these labels, or -1. None means that they go by position."""
        if labels is None or self.labels is None or self.names is None:
            return None
        known = self.names if set(labels) <= set(self.names) and not set(labels) <= set(self.labels) else self.labels
        if _is_positions(labels) and set(labels) != set(known) and len(labels) == len(known):
            return None
        place = {label: at for at, label in enumerate(labels)}
        allowed = set(known)
        for label in (label for label in labels if label not in allowed):
            raise InputError(f"{key}: {unknown(self.role, label, known)}")
        if complete and (missing := [f'"{name}"' for name in known if name not in place]):
            raise InputError(f"{key}: there is no value for the {self.role} {listing(missing, most=3)}.")
        return [place.get(name, -1) for name in known]


def _picked(values: Any, places: list[int] | None, axis: int) -> Any:
    if places is None:
        return values
    if min(places, default=0) < 0:  # -1 picks a blank that is added at the end.
        blank = np.full([1 if at == axis else length for at, length in enumerate(values.shape)], None, object)
        hidden = np.concatenate([np.ma.getmaskarray(values), np.ones(blank.shape, np.bool_)], axis)
        values = np.ma.masked_array(np.concatenate([np.asarray(values, object), blank], axis), hidden)
    return values.take(places, axis)


def aligned(
    edges: Mapping[str, Any], of_sources: Mapping[str, Any], of_targets: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """The same three groups of arguments, as plain arrays in one order, with the labels as names."""
    matrices = {key: _matrix(value, key) for key, value in edges.items() if value is not None}
    shape = next((found for value, _, _ in matrices.values() if len(found := _shape(value)) == 2), (None, None))
    groups: list[dict[str, Any]] = [{key: value for key, (value, _, _) in matrices.items()}]
    for end, (role, given) in enumerate((("source", of_sources), ("target", of_targets))):
        vectors = {key: _vector(value, key) for key, value in given.items() if key != "name" and value is not None}
        axis = _Axis(
            role,
            given["name"],
            [one[1 + end] for one in matrices.values()],
            [one[1] for one in vectors.values()],
            shape[end],
        )
        for key, (_, *labels) in matrices.items():
            complete = not isinstance(edges[key], Mapping)
            groups[0][key] = _picked(groups[0][key], axis.places(labels[end], key, complete), end)
        columns = {
            key: _picked(values, axis.places(labels, key, key in _FOR_EVERY_NODE), 0)
            for key, (values, labels) in vectors.items()
        }
        groups.append(
            {key: one.tolist() if np.ma.isMaskedArray(one) else one for key, one in columns.items()}
            | {"name": axis.names}
        )
    return groups


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except ValueError:  # Its rows differ in length, which is refused later.
        return ()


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
