"""The state in which a simulation ended, and the file that holds it.

The file is JSON, and is described in docs/simulation.md. Every later release must be able to read it, so
change it only by raising `VERSION` and keeping a reader for the earlier versions.
"""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._base import files
from compartc._base.errors import UsageError
from compartc._model.expression import Floats
from compartc._native.runtime.records import STREAM
from compartc._native.runtime.request import Method
from compartc._native.runtime.state import Group, RunStates
from compartc._simulation.capacity import require_memory
from compartc._simulation.options import METHODS
from compartc._simulation.saved_files import SavedKind

FORMAT, VERSION = "compartc state", 1
# The memory that one number takes as a Python object and as text.
_BYTES_AS_TEXT = 60
_SAVED_STATE = SavedKind(FORMAT, VERSION, "state", "E566", "--save-state")
_GROUPS = ("samples", *Group)


class History(NamedTuple):
    """How the saved runs were made. The fields are keys of the file.

    Attributes:
        model: The model's name, for messages.
        fingerprint: The result of `fingerprint` for the model.
        method: The method of simulation.
        start: The time at which the runs first began.
        seed: The seed, or None if nothing was random.
        runs_per_set: The number of consecutive runs that share a set of samples.
        options: The options that a continuation inherits: `step`, `dt`, `rtol`, `atol`, `columns` and
            `stop_when`. Each is None if it was not given, except that `dt` is the one that was used.
        dt_is_default: Whether `dt` was chosen for the user.
        values: For each parameter, its value if that is one number, and otherwise a hash of its values.
        data: A hash of the data series, as far as the runs have read them.
        initial: A hash of the initial state.
        counted_from: For each flow whose count began after `start`, the time at which it began.
    """

    model: str
    fingerprint: dict[str, str]
    method: Method
    start: float
    seed: int | None
    runs_per_set: int
    options: dict[str, Any]
    dt_is_default: bool
    values: dict[str, float | str]
    data: str
    initial: str
    counted_from: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where a run or an ensemble ended. Pass it, or the file that it saves, to `Model.simulate(state=...)`."""

    _history: History
    _runs: RunStates
    # The sets of samples, with a row for each set.
    _samples: dict[str, Floats]

    @property
    def time(self) -> float:
        """The time from which the runs continue."""
        return self._runs.time

    @property
    def runs(self) -> int:
        return len(self._runs.status)

    @property
    def method(self) -> str:
        return self._history.method

    def __repr__(self) -> str:
        runs = f"{self.runs:,} `{self.method}` run{'s' * (self.runs > 1)}"
        return f"<State of {runs} of {self._history.model} at t = {self.time:.12g}>"

    def _document(self) -> dict[str, Any]:
        """Return what the file holds."""
        history, arrays = self._history, _arrays(self)
        count = sum(values.size for group in arrays.values() for values in group.values())
        require_memory(_BYTES_AS_TEXT * count, f"a state of {count:,} numbers", "save fewer runs")
        # Many programs that read JSON would round an integer of 64 bits, so those are written as text.
        seed = None if history.seed is None else str(history.seed)
        header = {"format": FORMAT, "version": VERSION, "time": self.time} | history._asdict() | {"seed": seed}
        groups = {group: {name: _nested(values) for name, values in named.items()} for group, named in arrays.items()}
        return header | groups | {"checksum": _checksum(header, arrays)}

    def save(self, path: files.StrPath) -> None:
        """Write the state to a file, which is JSON whatever its name."""
        lines = []
        for key, value in self._document().items():
            if key in _GROUPS:
                items = (f"\n  {json.dumps(name)}: {json.dumps(values)}" for name, values in value.items())
                lines.append(f' "{key}": {{{",".join(items)}}}')
            else:
                lines.append(f" {json.dumps(key)}: {json.dumps(value)}")
        files.write(path, "{\n" + ",\n".join(lines) + "\n}\n")


def unusable_state(message: str, hint: str | None = None) -> UsageError:
    return _SAVED_STATE.error(message, hint)


def read_state(path: files.StrPath) -> State:
    """Read a file that `State.save` wrote, or say why it cannot be used."""
    return state_from_document(_SAVED_STATE.read(path), path)


def state_from_document(document: dict[str, Any], path: files.StrPath) -> State:
    """Return the state in a document, which is from the file `path`."""
    try:
        header = {key: document[key] for key in ("format", "version", "time", *History._fields)}
        groups = [group for group in _GROUPS if group in document]
        arrays = {group: {n: _array(group, n, items) for n, items in document[group].items()} for group in groups}
        if _checksum(header, arrays) != document["checksum"]:
            raise _SAVED_STATE.damaged(path, "it has changed since it was saved")
        return _state(header, arrays)
    except UsageError:
        raise
    except KeyError as error:
        raise _SAVED_STATE.damaged(path, f"it has no {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError, RecursionError):
        raise _SAVED_STATE.damaged(path, "one of its values has the wrong form") from None


def _state(header: dict[str, Any], arrays: dict[str, dict[str, NDArray[Any]]]) -> State:
    seed = None if header["seed"] is None else int(header["seed"])
    history = History(*(header[key] for key in History._fields))
    history = history._replace(seed=seed, start=float(history.start), runs_per_set=int(history.runs_per_set))
    samples = arrays.pop("samples", {})
    quantities = {(Group(group), name): values for group, named in arrays.items() for name, values in named.items()}
    runs = RunStates(float(header["time"]), quantities)
    times = quantities[Group.RUN, "time"]
    if (
        history.method not in METHODS
        or {len(values) for values in quantities.values()} != {len(runs.status)}
        or not ((history.start <= times) & (times <= runs.time) & (runs.time < math.inf)).all()
    ):
        raise ValueError
    return State(history, runs, samples)


def _arrays(state: State) -> dict[str, dict[str, NDArray[Any]]]:
    groups = {"samples": state._samples} | {str(group): state._runs.group(group) for group in Group}
    return {group: named for group, named in groups.items() if named}


def _nested(values: NDArray[Any]) -> Any:
    """An array as nested lists that JSON can hold, with null for NaN and text for infinities and bits."""
    if values.dtype == np.uint64:
        return [[f"{word:016x}" for word in words] for words in values.tolist()]
    if np.isfinite(values).all():
        is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
        return (values.astype(np.int64) if is_whole else values).tolist()
    items = values.astype(object)
    items[np.isnan(values)], items[values == math.inf], items[values == -math.inf] = None, "inf", "-inf"
    return items.tolist()


def _array(group: str, name: str, items: Any) -> NDArray[Any]:
    if (group, name) == STREAM:
        return np.array([[int(word, 16) for word in words] for words in items], np.uint64)
    return np.array(items, np.float64)


def _checksum(header: dict[str, Any], arrays: dict[str, dict[str, NDArray[Any]]]) -> str:
    """A hash of what a file means, which its encoding, spacing and spelling of numbers do not change."""
    with_floats = json.loads(json.dumps(header), parse_int=float)
    found = hashlib.sha256(json.dumps(with_floats, sort_keys=True).encode())
    for group, name in sorted((group, name) for group, named in arrays.items() for name in named):
        values = arrays[group][name]
        # NaN and zero each have several bit patterns.
        exact = values if values.dtype == np.uint64 else np.where(np.isnan(values), np.nan, values + 0.0)
        found.update(f"{group} {name} {len(values)}".encode() + exact.astype(exact.dtype.newbyteorder("<")).tobytes())
    return found.hexdigest()
