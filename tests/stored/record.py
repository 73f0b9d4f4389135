"""Records what a release stores: small models with their answers, and a run.

Run it with that release installed: python record.py COMMIT [models] [run]
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import ttlearn

STEPS = np.arange(60)
X = np.column_stack([STEPS * prime % 61 / 61 for prime in (7, 11, 23, 29)])
TARGET = X[:, 0] + 2 * X[:, 1] * X[:, 2]
LABELS = np.digitize(TARGET, [0.7, 1.2])
TABLE = pd.DataFrame(X[:, :3], columns=["a", "b", "c"]).assign(kind=["x", "y", "z"] * 20)
PICTURES = np.sin(STEPS[:, None, None] % 3 * np.arange(8)[:, None] + X[:, :1, None] * np.arange(8))
TIMES = STEPS / 10
PATH = np.column_stack([np.cos(TIMES), -np.sin(TIMES)])
INPUTS = {"auto_classifier": TABLE, "auto_regressor": TABLE}
INPUTS |= dict.fromkeys(["auto_pictures", "ttn_pictures", "pipeline"], PICTURES)
RUN = "dataset=files dataset.train=table.csv dataset.test=table.csv dataset.label=y method=arr"
RUN += " method.rank=2 figures=false"


def models():
    from ttlearn import basis, images
    from ttlearn.dynamics import EquationLearner
    from ttlearn.estimators import MLPBaseline

    from stored_idea import LogCosh, Powers

    linear = basis.Polynomial(1)
    tree = {"rank": 2, "epochs": 3, "random_state": 0}
    classifiers = {
        "arr": ttlearn.ARRClassifier(rank=3),
        "arr_hinge": ttlearn.ARRClassifier(rank=3, loss="hinge", sweeps=5, init="ones"),
        "arr_logistic": ttlearn.ARRClassifier(rank=3, loss="logistic"),
        "dmrg": ttlearn.DMRGClassifier(rank=3),
        "mandy_classifier": ttlearn.MANDyClassifier(),
        "mandy_greedy": ttlearn.MANDyClassifier(ridge=0.1, solver="greedy", fit_intercept=True),
        "mlp": MLPBaseline(hidden=3, seeds=1),
        "ttn": ttlearn.TTNClassifier(**tree),
        "ttn_pictures": ttlearn.TTNClassifier(**tree, shift=1),
        "pipeline": make_pipeline(images.Scale(), images.Pool(), ttlearn.MANDyClassifier()),
        "auto_classifier": ttlearn.AutoClassifier(),
    }
    regressors = {
        "arr_adaptive": ttlearn.ARRRegressor(rank="auto"),
        "arr_huber": ttlearn.ARRRegressor(rank=2, loss="huber"),
        "classic_mandy": ttlearn.ClassicMANDyRegressor(linear),
        "sindy": ttlearn.SINDyRegressor(linear),
        "mandy": ttlearn.MANDyRegressor(ridge="auto"),
        "mandy_trains": ttlearn.MANDyRegressor(linear),
        "ttn_regressor": ttlearn.TTNRegressor(**tree),
        "trusted": ttlearn.ARRRegressor(Powers(), rank=2, loss=LogCosh()),
        "auto_regressor": ttlearn.AutoRegressor(),
    }
    for kinds, y in ((classifiers, LABELS), (regressors, TARGET)):
        for name, model in kinds.items():
            yield name, model.fit(INPUTS.get(name, X), y)
    yield "auto_pictures", ttlearn.AutoClassifier().fit(PICTURES[:30], STEPS[:30] % 3)
    yield "equations", EquationLearner().fit(PATH, TIMES)


def answers(name, model):
    if name == "equations":
        return {"simulate": model.simulate(PATH[0], TIMES[:5]).tolist()}
    rows = INPUTS.get(name, X)
    questions = ("predict", "class_scores", "predict_proba", "predict_interval")
    found = {key: getattr(model, key)(rows[:5]) for key in questions if hasattr(model, key)}
    if rows is not PICTURES and name != "mlp":
        found["explain"] = ttlearn.explain(model, rows[:2], rows[5:8]).values
    return {key: np.asarray(answer, float).tolist() for key, answer in found.items()}


def record_models(folder):
    (folder / "models").mkdir(parents=True)
    for name, model in models():
        ttlearn.save(model, folder / "models" / f"{name}.npz")
        (folder / "models" / f"{name}.json").write_text(json.dumps(answers(name, model)) + "\n")


def write_table(folder):
    table = pd.DataFrame(X.round(3), columns=list("abcd"))
    table.assign(y=np.array(["low", "middle", "high"])[LABELS]).to_csv(
        folder / "table.csv", index=False
    )


def record_run(folder):
    """Keep a run's folder and its MLflow model, but for the files that name this machine."""
    with tempfile.TemporaryDirectory() as name:
        write_table(Path(name))
        command = [sys.executable, "-m", "ttlearn", "run", *RUN.split(), "hydra.run.dir=run"]
        subprocess.run(command, cwd=name, check=True)
        left_out = shutil.ignore_patterns(".hydra", "run.log", "*env.yaml", "conda.yaml")
        shutil.copytree(Path(name, "run"), folder / "run", ignore=left_out)
        served = next(Path(name).rglob("MLmodel")).parent
        shutil.copytree(served, folder / "mlflow_model", ignore=left_out)


if __name__ == "__main__":
    for part in sys.argv[2:]:
        {"models": record_models, "run": record_run}[part](Path(__file__).parent / sys.argv[1])
