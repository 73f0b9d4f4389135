"""Modules that a release had elsewhere. Importing the old name gives the module itself."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "ttlearn.auto.picture_front": "ttlearn.auto.picture_preprocessor",
    "ttlearn.auto.table_front": "ttlearn.auto.table_preprocessor",
    "ttlearn.datasets.arrays": "ttlearn.datasets.formats.arrays",
    "ttlearn.datasets.cache": "ttlearn.datasets.download.cache",
    "ttlearn.datasets.catalogue": "ttlearn.datasets.download.catalogue",
    "ttlearn.datasets.idx": "ttlearn.datasets.formats.idx",
    "ttlearn.datasets.layout": "ttlearn.datasets.formats.delimited.layout",
    "ttlearn.datasets.pictures": "ttlearn.datasets.formats.pictures",
    "ttlearn.datasets.streams": "ttlearn.datasets.formats.streams",
    "ttlearn.datasets.text": "ttlearn.datasets.formats.delimited.text",
    "ttlearn.estimators.encoding": "ttlearn.storage.encoding",
    "ttlearn.estimators.storage": "ttlearn.storage.files",
    "ttlearn.lab.plotting": "ttlearn.lab.figures.canvas",
    "ttlearn.lab.report.plots": "ttlearn.lab.figures.report",
    "ttlearn.lab.tracking": "ttlearn.lab.records.tracking",
    "ttlearn.lab.sqlite_store": "ttlearn.lab.records.sqlite_store",
    "ttlearn.lab.run_folder": "ttlearn.lab.records.run_folder",
    "ttlearn.lab.provenance": "ttlearn.lab.records.provenance",
    "ttlearn.lab.launch": "ttlearn.lab.commands.run",
    "ttlearn.lab.predict": "ttlearn.lab.commands.predict",
    "ttlearn.lab.yardsticks": "ttlearn.lab.baselines",
    "ttlearn.solvers.arr": "ttlearn.solvers.sweeps.arr",
    "ttlearn.solvers.arr_outputs": "ttlearn.solvers.sweeps.arr_outputs",
    "ttlearn.solvers.cg": "ttlearn.solvers.kernel.cg",
    "ttlearn.solvers.cholesky": "ttlearn.solvers.kernel.cholesky",
    "ttlearn.solvers.dmrg": "ttlearn.solvers.sweeps.dmrg",
    "ttlearn.solvers.gram_operator": "ttlearn.solvers.kernel.gram_operator",
    "ttlearn.solvers.mandy": "ttlearn.solvers.kernel.mandy",
    "ttlearn.solvers.preconditioner": "ttlearn.solvers.kernel.preconditioner",
    "ttlearn.solvers.scores": "ttlearn.solvers.kernel.scores",
    "ttlearn.solvers.starts": "ttlearn.tensor.starts",
    "ttlearn.solvers.sweeps.starts": "ttlearn.tensor.starts",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def forward_old_names() -> None:
    sys.meta_path.append(_Forwarder())
