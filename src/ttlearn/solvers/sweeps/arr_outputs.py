"""ARR for many outputs: in parallel through joblib, resumable, and watched if need be."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import joblib
import numba
import numpy as np
from joblib.parallel import get_active_backend

from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.arr import Method, Settings, fit_output
from ttlearn.solvers.sweeps.rounds import Fit, Validation, Watcher
from ttlearn.solvers.sweeps.runner import OutputRunner, uses_threads

log = logging.getLogger(__name__)

LEAST_THREAD_SAMPLES = 2000
THREAD_EFFICIENCY = 0.75  # of threads inside a column, as the micro solves stay on one


def fit_outputs(
    vectors: Sequence[np.ndarray],
    targets: np.ndarray,
    start: Sequence[Fit],
    settings: Sequence[Method],
    validations: Sequence[Validation | None],
    n_jobs: int | None,
    budget: int,
    checkpoint_dir: Path | None,
    watcher: Watcher | None = None,
) -> list[Fit]:
    """Return one fit per column of ``targets``.

    ``start`` and ``settings`` have those of each. With a watcher, they take their sweeps in turn.
    """
    count = targets.shape[1]
    fits = list(start)
    methods = list(settings)
    files: list[Path] = []
    if checkpoint_dir is not None:
        fingerprints = [m.fingerprint(y) for m, y in zip(methods, targets.T, strict=True)]
        starts = [(fit.train.cores, fit.earlier_rounds) for fit in fits]
        problem = joblib.hash((list(vectors), targets, starts, fingerprints, validations))
        files = [checkpoint_dir / f"arr-{problem}-{k}.npz" for k in range(count)]
        fits = _resume(fits, files)

    unfinished = sum(not fit.is_finished for fit in fits)
    at_once = _outputs_at_once(vectors, fits, methods[0], budget)
    n_jobs, methods = _share_cores(n_jobs, at_once, unfinished, len(targets), methods)
    runner = OutputRunner(fit_output, vectors, targets, methods, validations, n_jobs, fits)

    def keep(k: int, fit: Fit) -> None:
        if files and len(fit.losses) > len(fits[k].losses):
            fit.save(files[k])
        fits[k] = fit

    with runner, one_blas_thread():
        if watcher is None:
            for k, fit in runner.advance(fits):
                keep(k, fit)
        else:
            for sweep, swept in runner.sweep_by_sweep(list(fits)):
                for k, fit in enumerate(swept):
                    keep(k, fit)
                if watcher(sweep, swept):
                    break
    for file in files:
        file.unlink(missing_ok=True)
    return fits


def _resume(fits: list[Fit], files: list[Path]) -> list[Fit]:
    """Replace each fit that has a checkpoint."""
    folder = files[0].parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:  # said now, and not after the first class's hours
        log.warning("No checkpoint can be written to %s (%s).", folder, error)
    fits = [Fit.resume(file) or fit for fit, file in zip(fits, files, strict=True)]
    if sweeps := sum(len(fit.losses) for fit in fits):
        finished = sum(fit.is_finished for fit in fits)
        log.info(
            "Resuming after %d sweeps in all: %d of %d classes were finished already.",
            *(sweeps, finished, len(fits)),
        )
    return fits


def _share_cores(
    n_jobs: int | None, at_once: int, outputs: int, samples: int, methods: list[Method]
) -> tuple[int | None, list[Method]]:
    """Return how many outputs to fit at once, and their settings.

    One output per core beats threads inside an output, so the samples are split among threads only
    where the outputs would leave cores idle.
    """
    if not uses_threads():
        return n_jobs, methods
    # Asked with a preference, joblib answers 1 where nobody has set n_jobs.
    wanted = n_jobs if n_jobs is not None else get_active_backend()[1]
    wanted = min(numba.get_num_threads(), joblib.cpu_count()) if wanted is None else wanted
    cores = joblib.effective_n_jobs(wanted)
    n_jobs = min(cores, at_once)
    threads = min(cores, numba.get_num_threads(), samples // LEAST_THREAD_SAMPLES)
    splittable = [method for method in methods if isinstance(method, Settings)]
    if splittable and THREAD_EFFICIENCY * threads > min(n_jobs, outputs):
        return 1, [replace(method, threads=threads) for method in splittable]
    return n_jobs, methods


def _outputs_at_once(
    vectors: Sequence[np.ndarray], fits: list[Fit], method: Method, budget: int
) -> int:
    """Return how many outputs can be fitted at once within the budget."""
    sizes = [len(mode) for mode in vectors]
    rank = max(max(fit.train.ranks) for fit in fits)
    each = method.bytes_needed(vectors[0].shape[1], sizes, rank, vectors[0].itemsize)
    shared = sum(mode.nbytes for mode in vectors)
    if uses_threads():
        require_memory(shared + each, budget, "ARR", "Lower the rank, or use fewer samples.")
    return (budget - shared) // each
