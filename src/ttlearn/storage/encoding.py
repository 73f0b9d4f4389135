"""Fitted models as JSON trees whose leaves may point to arrays."""

import dataclasses
import itertools
import os
import types
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from ttlearn.estimators.base import Estimator
from ttlearn.runtime.files import end_to_end, taken_apart
from ttlearn.storage import imports
from ttlearn.storage.classes import stored_class
from ttlearn.tensor import TensorTrain, TensorTree

PLAIN_CONTAINERS = list, tuple, dict, set, np.ndarray, np.memmap
CONTAINERS = list | tuple | dict | set | np.ndarray

MOST_DEGREE = 10_000  # of a basis, whose time and memory grow with it


class Encoder:
    """Turns a model into a JSON tree, and collects the arrays that the tree points to."""

    def __init__(self, trusted: Collection[str] = ()) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.trusted = trusted
        self.owners: list[Any] = []  # the users' objects that hold what is being encoded

    def encode(self, value: Any) -> Any:
        if self.owners and isinstance(value, CONTAINERS) and type(value) not in PLAIN_CONTAINERS:
            raise self._refusal(value)  # it would come back as its parent class
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if (type(value).__module__, type(value).__name__) == ("torch", "device"):
            value = str(value)  # so that the file opens without PyTorch
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple | range):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"pairs": self.encode([list(pair) for pair in value.items()])}
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return {"objects": self.encode(value.tolist())}
            return {"array": self._store(value)}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if isinstance(value, TensorTrain):
            entries, shapes = map(self._store, end_to_end(value.cores))
            return {"train": entries, "shapes": shapes}
        if isinstance(value, TensorTree):
            entries, shapes = map(self._store, end_to_end([*itertools.chain(*value.factors)]))
            children = [list(group) for group in value.children]
            scales = self._store(value.scales)
            return {"tree": entries, "shapes": shapes, "children": children, "scales": scales}
        if isinstance(value, np.random.RandomState):
            return {"random_state": self.encode(value.get_state())}
        if isinstance(value, np.dtype) and not value.names:
            return {"dtype": value.str}
        if isinstance(value, set):
            return {"set": self.encode(sorted(value, key=repr))}
        if isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.PCG64:
            return {"generator": self.encode(value.bit_generator.state)}
        return self._encode_object(value)

    def _store(self, array: np.ndarray) -> str:
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array
        return name

    def _encode_object(self, value: Any) -> dict[str, Any]:
        name = type(value).__name__
        if stored_class(name) is not type(value):
            return self._encode_import(value)
        state = {}
        if dataclasses.is_dataclass(value) and not isinstance(value, BaseEstimator):
            settings = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        elif isinstance(value, Pipeline):
            settings = {"steps": value.steps}
        else:
            settings = value.get_params(deep=False)
            state = {key: item for key, item in vars(value).items() if key.endswith("_")}
        return {
            "class": name,
            "settings": {key: self.encode(item) for key, item in settings.items()},
            "state": {key: self.encode(item) for key, item in state.items()},
        }

    def _encode_import(self, value: Any) -> dict[str, Any]:
        """Encode a user's function or class by its import path, and an object with its state."""
        is_code = isinstance(value, type | types.FunctionType)
        path = imports.import_path(value if is_code else type(value))
        if path is None or not (is_code or imports.has_plain_state(type(value))):
            raise self._refusal(value)
        # Its private state changes from version to version, so it takes a request.
        is_requested = self.owners or imports.is_within(path["module"], self.trusted)
        if imports.is_within(path["module"], ["sklearn"]) and not is_requested:
            raise ValueError(
                f"A {type(value).__name__} cannot be saved unless you pass trusted=['sklearn'], as "
                "another version of scikit-learn may not read its state. Or save ttlearn's own "
                "steps alone (of a search, its best_estimator_)."
            )
        if is_code:
            return path
        if any(value is owner for owner in self.owners):
            raise ValueError(f"A {type(value).__name__} cannot be saved: it holds itself.")
        self.owners.append(value)
        attributes = self.encode(dict(vars(value)))
        self.owners.pop()
        return path | {"attributes": attributes}

    def _refusal(self, value: Any) -> ValueError:
        if isinstance(value, types.FunctionType | types.BuiltinFunctionType | np.ufunc):
            return ValueError(
                "A model with your own function cannot be saved unless a module defines it, as a "
                f"model file holds no code. Wrap {value.__name__} in a def at a module's top."
            )
        owner = f", in a {type(self.owners[-1]).__name__}," if self.owners else ""
        return ValueError(
            f"A {type(value).__name__}{owner} cannot be saved. A model file holds numbers, text, "
            "arrays, lists, dicts, and objects of importable classes that consist of these."
        )


class Decoder:
    """Rebuilds a model from its JSON tree and its arrays."""

    def __init__(self, arrays: Mapping[str, np.ndarray], trusted: Collection[str] = ()) -> None:
        self.arrays = arrays
        self.trusted = trusted
        self.taken: set[str] = set()

    def _take(self, name: str) -> np.ndarray:
        """Read an array. ``save`` names each once, and naming one often would fill the memory."""
        if name in self.taken:
            raise ValueError(f"it names {name} twice")
        self.taken.add(name)
        return self.arrays[name]

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"pairs": items}:
                return dict(self.decode(items))
            case {"objects": items}:
                return np.array(self.decode(items), dtype=object)
            case {"interval": items}:
                return pd.Interval(*self.decode(items))
            case {"array": name}:
                return self._take(name)
            case {"train": entries, "shapes": shapes}:
                return TensorTrain(taken_apart(self._take(entries), self._take(shapes)))
            case {"tree": entries, "shapes": shapes, "children": children, "scales": scales}:
                factors = iter(taken_apart(self._take(entries), self._take(shapes)))
                groups = [list(itertools.islice(factors, len(group))) for group in children]
                return TensorTree(children, groups, self._take(scales))
            case {"random_state": state}:
                generator = np.random.RandomState()
                generator.set_state(self.decode(state))
                return generator
            case {"class": name, "settings": settings, "state": state}:
                return self._decode_object(name, settings, state)
            case {"dtype": str(name)}:
                return np.dtype(name)
            case {"set": items}:
                return set(self.decode(items))
            case {"generator": state}:
                bits = np.random.PCG64()
                bits.state = self.decode(state)
                return np.random.Generator(bits)
            case {"module": str(module), "name": str(name), "attributes": attributes}:
                return self._decode_users_object(module, name, attributes)
            case {"module": str(module), "name": str(name)}:
                return imports.find(module, name, self.trusted)
            case dict():
                raise ValueError(f"unknown entry {sorted(node)}")
        return node

    def _decode_users_object(self, module: str, name: str, attributes: Any) -> Any:
        """Rebuild the object from its attributes. None of its methods runs."""
        kind = imports.find(module, name, self.trusted)
        if not imports.has_plain_state(kind):
            raise imports.NotDefined(f"{module}.{name} is not a class whose objects can be stored")
        made = object.__new__(kind)
        vars(made).update(self.decode(attributes))
        return _checked(made)

    def _decode_object(self, name: str, settings: dict[str, Any], state: dict[str, Any]) -> Any:
        if (kind := stored_class(name)) is None:
            raise ValueError(f"it holds a {name}; if a newer ttlearn wrote it, upgrade")
        made = kind(**{key: self.decode(item) for key, item in settings.items()})
        vars(made).update({key: self.decode(item) for key, item in state.items()})
        return _checked(made)


def _checked(made: Any) -> Any:
    """Return the object, once it has checked its state. The kernels trust their arrays' shapes."""
    is_ours = type(made).__module__.startswith("ttlearn.")
    if is_ours and isinstance(degree := vars(made).get("degree"), int) and degree > MOST_DEGREE:
        raise ValueError(f"its degree, {degree:,}, is above the limit of {MOST_DEGREE:,}")
    if is_ours or isinstance(made, Estimator):
        getattr(made, "_check_state", lambda: None)()
    return made
