"""One train for all classes: its middle core holds the label too, as (r, labels * n, r').

A train of one mode gets a second, of size 1, so that it has a bond.
"""

from collections.abc import Sequence

import numpy as np

from ttlearn.tensor.train import TensorTrain


def label_site(sites: int) -> int:
    """Return the site that holds the label."""
    return (sites - 1) // 2


def split_labels(train: TensorTrain, labels: int, modes: int) -> list[TensorTrain]:
    """Return a train of so many modes for each label. They share all cores but one."""
    site = label_site(modes)
    slices = np.split(train.cores[site], labels, axis=1)
    if modes < len(train.cores):
        return [TensorTrain([core @ train.cores[1][:, 0]]) for core in slices]
    return [TensorTrain([*train.cores[:site], core, *train.cores[site + 1 :]]) for core in slices]


def join_labels(trains: Sequence[TensorTrain]) -> TensorTrain:
    """Undo ``split_labels``."""
    cores = list(trains[0].cores)
    site = label_site(len(cores))
    for train in trains:
        others = (k for k in range(len(cores)) if k != site)
        if not all(np.array_equal(train.cores[k], cores[k]) for k in others):
            raise ValueError(
                "DMRG fits one train for all classes, so it starts from trains that differ in "
                "their middle core only. Give it the trains_ of a DMRGClassifier."
            )
    cores[site] = np.concatenate([train.cores[site] for train in trains], axis=1)
    return TensorTrain(cores if len(cores) > 1 else [*cores, np.ones((1, 1, 1))])
