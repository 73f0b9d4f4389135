"""Records a release: the names of its docs/api.md, some commands' digests, and small models.

Run it from that release's checkout, with the release installed: python stored_release.py COMMIT
"""

import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ttlearn
from ttlearn.dynamics import EquationLearner
from ttlearn.lab.config import CONF, compose, settings_digest

STEPS = np.arange(60)
X = np.column_stack([STEPS * prime % 61 / 61 for prime in (7, 11, 23, 29)])
TARGET = X[:, 0] + 2 * X[:, 1] * X[:, 2]
LABELS = np.digitize(TARGET, [0.7, 1.2])
TABLE = pd.DataFrame(X[:, :3], columns=["a", "b", "c"]).assign(kind=["x", "y", "z"] * 20)
PICTURES = np.sin(STEPS[:, None, None] % 3 * np.arange(8)[:, None] + X[:, :1, None] * np.arange(8))
TIMES = STEPS / 10
PATH = np.column_stack([np.cos(TIMES), -np.sin(TIMES)])
INPUTS = {"auto_classifier": TABLE, "auto_regressor": TABLE, "auto_pictures": PICTURES}


def models():
    return {
        "arr": ttlearn.ARRClassifier(rank=3).fit(X, LABELS),
        "arr_hinge": ttlearn.ARRClassifier(rank=3, loss="hinge").fit(X, LABELS),
        "arr_hinge_two": ttlearn.ARRClassifier(rank=3, loss="hinge").fit(X, LABELS > 0),
        "arr_adaptive": ttlearn.ARRRegressor(rank="auto").fit(X, TARGET),
        "dmrg": ttlearn.DMRGClassifier(rank=3).fit(X, LABELS),
        "mandy": ttlearn.MANDyRegressor(ridge="auto").fit(X, TARGET),
        "auto_classifier": ttlearn.AutoClassifier().fit(TABLE, LABELS),
        "auto_regressor": ttlearn.AutoRegressor().fit(TABLE, TARGET),
        "auto_pictures": ttlearn.AutoClassifier().fit(PICTURES[:30], STEPS[:30] % 3),
        "equations": EquationLearner().fit(PATH, TIMES),
    }


def answers(name, model):
    if isinstance(model, EquationLearner):
        return {"simulate": model.simulate(PATH[0], TIMES[:5]).tolist()}
    rows = INPUTS.get(name, X)
    questions = ("predict", "class_scores", "predict_proba", "predict_interval")
    found = {key: getattr(model, key)(rows[:5]) for key in questions if hasattr(model, key)}
    if rows is not PICTURES:
        found["explain"] = ttlearn.explain(model, rows[:2], rows[5:8]).values
    return {key: np.asarray(answer, float).tolist() for key, answer in found.items()}


def documented_names():
    """Yield the module and the name of everything in the tables of docs/api.md."""
    for line in Path("docs/api.md").read_text().splitlines():
        if line.startswith("## "):
            module = line[3:].strip("`")
        elif line.startswith("| `"):
            cells = [re.findall(r"`([\w.]+)`", cell) for cell in line.split("|")]
            home, names = (cells[1][0], cells[2]) if module == "Parts" else (module, cells[1])
            yield from ((home, name) for name in names)


def signatures(module, name):
    """Yield a line for the name, and one for each public method that ttlearn gives it."""
    found = getattr(importlib.import_module(module), name)
    members = {name: found}
    for key, member in inspect.getmembers(found) if inspect.isclass(found) else ():
        function = getattr(member, "fget", member)
        if key[0] != "_" and getattr(function, "__module__", "").startswith("ttlearn"):
            members[f"{name}.{key}"] = member
    for key, member in members.items():
        is_warning = inspect.isclass(member) and issubclass(member, Warning)
        has_arguments = callable(member) and not is_warning
        yield " ".join(
            [module, key, *(inspect.signature(member).parameters if has_arguments else ())]
        )


def main(commit):
    folder = Path(__file__).parent / commit
    (folder / "models").mkdir(parents=True)
    lines = [line for pair in documented_names() for line in signatures(*pair)]
    (folder / "names.txt").write_text("\n".join(lines) + "\n")
    commands = [f"method={file.stem}" for file in sorted(CONF.glob("method/*.yaml"))]
    commands += [f"experiment={file.stem}" for file in sorted(CONF.glob("experiment/*hinge*"))]
    digests = {command: settings_digest(compose([command])) for command in commands}
    (folder / "commands.json").write_text(json.dumps(digests, indent=1) + "\n")
    for name, model in models().items():
        ttlearn.save(model, folder / "models" / f"{name}.npz")
        (folder / "models" / f"{name}.json").write_text(json.dumps(answers(name, model)) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
