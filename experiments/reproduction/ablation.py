"""The ablation, as a short table for each question."""

from collections.abc import Iterator

import pandas as pd

from markdown_tables import markdown_table
from reproduction.labels import DATASETS, percent

INTRODUCTION = """### Ablation

Accuracy in % on 10,000 validation images, after training on 5,000 others, at 14x14 unless stated.
A standard error is about 0.1 at 99, 0.2 at 96, and 0.3 at 90. ARR's rows are single fits,
which [vary with rounding](#the-order-of-the-training-images) as well. [runs.csv](runs.csv) has each
command."""

GRADIENTS = "features=gradients method.ridge=0.01"
PATCHES = "features=patches method.ridge=0.01"
FINE = "features.size=4 features.filters=64 features.cells=7 features.components="
ARR = "method=arr method.rank=6"
STARTS = ("ones", "identity", "random", "data")
ORDERINGS = ("snake", "hilbert", "dct")
ONES_START = f"{ARR} method.init=ones"
DATA_START = f"{ARR} method.init=data"
ONE_SWEEP = f"{ARR} resolution=full method.sweeps=1"
ARR_GRADIENTS = "features=gradients features.components=80 deskew=true method.micro_solver="
ARR_PATCHES = f"features=patches {FINE}150 features.whitening=0.4 method.sweeps=3"
OVERFITTED = (
    "method=arr method.init=identity features=gradients features.components=40 method.rcond=0.003 "
    "method.sweeps=10 method.validation_fraction="
)

# For each question, its rows' titles and options.
QUESTIONS = {
    "Which features suit MANDy?": {
        "Pixels, as in the paper": "",
        "Pixels, deskewed": "deskew=true",
        "Gradients": GRADIENTS,
        "Gradients, deskewed": f"{GRADIENTS} deskew=true",
        "Gradients and patches, deskewed": "features=both method.ridge=0.01 deskew=true",
        "Patches": PATCHES,
        "Finer patches": f"{PATCHES} {FINE}600 features.whitening=0",
        "Finer patches, whitened": f"{PATCHES} {FINE}600 features.whitening=0.4",
    },
    "Do copies help?": {
        "Pixels": "",
        "Pixels, shifted": "augment.shift=1",
        "Pixels, mirrored": "augment.flip=true",
        "Gradients": GRADIENTS,
        "Gradients, mirrored": f"{GRADIENTS} augment.flip=true",
    },
    "Does tuning help at 28x28?": {
        "The paper's settings": "resolution=full",
        "By leave-one-out": "resolution=full tune.method=loo",
        "On a split": "resolution=full tune.method=validation",
    },
    "Where should ARR start, at rank 6?": {
        **{f"Pixels: {start}": f"{ARR} method.init={start}" for start in STARTS},
        **{f"28x28, one sweep: {start}": f"{ONE_SWEEP} method.init={start}" for start in STARTS},
        "Gradients: identity": f"{ARR} method.init=identity {ARR_GRADIENTS}tikhonov",
        "Gradients: data": f"{DATA_START} {ARR_GRADIENTS}tikhonov",
        "Patches: identity": f"{ARR} method.init=identity {ARR_PATCHES}",
        "Patches: data": f"{DATA_START} {ARR_PATCHES}",
    },
    "Does the order of ARR's cores matter?": {
        "From ones: rows": ONES_START,
        **{f"From ones: {order}": f"{ONES_START} ordering={order}" for order in ORDERINGS},
        "From the data: rows": DATA_START,
        **{f"From the data: {order}": f"{DATA_START} ordering={order}" for order in ORDERINGS},
    },
    "How should ARR be regularised?": {
        "Gradients, truncated": f"{DATA_START} {ARR_GRADIENTS}truncate",
        "Gradients, Tikhonov": f"{DATA_START} {ARR_GRADIENTS}tikhonov",
        "Pixels, all sweeps": DATA_START,
        "Pixels, stopped on validation": f"{DATA_START} method.validation_fraction=0.1",
        "Gradients at rank 10, ten sweeps": f"{OVERFITTED}0",
        "The same, stopped on validation": f"{OVERFITTED}0.1",
    },
}


def _options(command: str) -> frozenset[str]:
    words = (word for word in command.split() if "=" in word)
    return frozenset(word for word in words if not word.startswith(("experiment=", "dataset=")))


def ablation_tables(runs: pd.DataFrame) -> Iterator[str]:
    rows = runs.query("study == 'ablation'")
    found = {
        (_options(row.command), row.dataset): row.validation_accuracy for row in rows.itertuples()
    }
    asked = {_options(answer) for answers in QUESTIONS.values() for answer in answers.values()}
    others = sorted(" ".join(sorted(answer)) for answer, _ in found if answer not in asked)
    if found:
        yield INTRODUCTION
    for question, answers in (
        QUESTIONS | {"Other runs": {answer: answer for answer in others}}
    ).items():
        columns = {
            title: [
                percent(found.get((_options(answer), name), float("nan")))
                for answer in answers.values()
            ]
            for name, title in DATASETS.items()
        }
        if filled := {title: cells for title, cells in columns.items() if any(cells)}:
            yield markdown_table(pd.DataFrame({question: list(answers), **filled}))
