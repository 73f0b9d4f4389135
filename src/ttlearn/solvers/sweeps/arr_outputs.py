"""ARR for many outputs: in parallel through joblib, and resumable."""

import logging
import threading
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import joblib
import numba
import numpy as np
from joblib.parallel import get_active_backend

from ttlearn.kernels.arrays import aligned_empty
from ttlearn.runtime.files import atomic_write
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.arr import Fit, Settings, Validation, fit_output
from ttlearn.solvers.sweeps.hinge import HingeSettings, fit_class
from ttlearn.tensor import TensorTrain

log = logging.getLogger(__name__)

LEAST_THREAD_SAMPLES = 2000
THREAD_EFFICIENCY = 0.75  # of threads inside a column, as the micro solves stay on one


class _Cancelled(Exception):
    """Ends a worker thread whose caller has been interrupted."""


def fit_outputs(
    vectors: Sequence[np.ndarray],
    targets: np.ndarray,
    start: Sequence[np.ndarray],
    settings: Settings | HingeSettings,
    validations: Sequence[Validation | None],
    n_jobs: int | None,
    budget: int,
    checkpoint_dir: Path | None,
) -> list[Fit]:
    """Return one fit per column of ``targets``.

    One column per core beats threads inside a column, so the samples are split among threads only
    where the columns would leave cores idle.
    """
    outputs = range(targets.shape[1])
    files: dict[int, Path] = {}
    if checkpoint_dir is not None:
        try:
            checkpoint_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:  # said now, and not after the first class's hours
            log.warning("No checkpoint can be written to %s (%s).", checkpoint_dir, error)
        problem = joblib.hash((list(vectors), targets, list(start), settings, validations))
        files = {k: checkpoint_dir / f"arr-{problem}-{k}.npz" for k in outputs}
    fits = {k: fit for k, file in files.items() if (fit := _read_checkpoint(file))}
    if fits:
        log.info("Resuming: %d of %d classes were finished already.", len(fits), len(outputs))
    missing = [k for k in outputs if k not in fits]

    backend = get_active_backend(prefer="threads")[0]
    in_threads = getattr(backend, "uses_threads", False)
    if in_threads:
        # Asked with a preference, joblib answers 1 where nobody has set n_jobs.
        wanted = n_jobs if n_jobs is not None else get_active_backend()[1]
        wanted = min(numba.get_num_threads(), joblib.cpu_count()) if wanted is None else wanted
        cores = joblib.effective_n_jobs(wanted)
        n_jobs = min(cores, _outputs_at_once(vectors, start, settings, budget))
        threads = min(cores, numba.get_num_threads(), len(targets) // LEAST_THREAD_SAMPLES)
        busy_cores = min(n_jobs, len(missing))
        if isinstance(settings, Settings) and THREAD_EFFICIENCY * threads > busy_cores:
            settings = replace(settings, threads=threads)
            n_jobs = 1

    cancelled = threading.Event()
    # The squared loss solves the last core once, where it turns round.
    steps_per_sweep = 2 * len(start) - 1 if isinstance(settings, Settings) else 2 * len(start)
    steps = settings.sweeps * steps_per_sweep
    with one_blas_thread(), progress_bar("ARR", steps * len(missing)) as bar:

        def on_step() -> None:
            if cancelled.is_set():
                raise _Cancelled
            with bar.get_lock():
                bar.update()

        shared = list(vectors)
        tasks = (
            joblib.delayed(_fit_column)(
                k,
                shared,
                targets[:, k],
                start,
                settings,
                validations[k],
                on_step if in_threads else None,
            )
            for k in missing
        )
        streams = getattr(backend, "supports_return_generator", True)
        pool = joblib.Parallel(
            n_jobs, prefer="threads", return_as="generator_unordered" if streams else "list"
        )
        try:
            for k, fit in pool(tasks):
                fits[k] = fit
                if files:
                    _write_checkpoint(files[k], fit)
                counted = len(fit.losses) * steps_per_sweep if in_threads else 0
                bar.update(steps - counted)
        finally:
            cancelled.set()
    for file in files.values():
        file.unlink(missing_ok=True)
    return [fits[k] for k in outputs]


def _outputs_at_once(
    vectors: Sequence[np.ndarray],
    start: Sequence[np.ndarray],
    settings: Settings | HingeSettings,
    budget: int,
) -> int:
    """Return how many outputs can be fitted at once within the budget."""
    sizes = [len(mode) for mode in vectors]
    rank = max(len(core) for core in start)
    each = settings.bytes_needed(vectors[0].shape[1], sizes, rank, vectors[0].itemsize)
    shared = sum(mode.nbytes for mode in vectors)
    require_memory(shared + each, budget, "ARR", "Lower the rank, or use fewer samples.")
    return (budget - shared) // each


def _fit_column(
    column: int,
    vectors: Sequence[np.ndarray],
    target: np.ndarray,
    start: Sequence[np.ndarray],
    settings: Settings | HingeSettings,
    validation: Validation | None,
    on_step: Callable[[], None] | None,
) -> tuple[int, Fit]:
    """Fit one output, and return its number with the fit."""
    fit: Callable[..., Fit] = fit_class if isinstance(settings, HingeSettings) else fit_output
    if on_step is not None:
        return column, fit(vectors, target, start, settings, validation, on_step)
    # Another process: its arrays arrive read-only and unaligned.
    copies = [aligned_empty(mode.shape, mode.dtype) for mode in vectors]
    for copy, mode in zip(copies, vectors, strict=True):
        copy[:] = mode
    return column, fit(copies, target, start, settings, validation)


def _write_checkpoint(path: Path, fit: Fit) -> None:
    try:
        with atomic_write(path) as file:
            np.savez(file, *fit.train.cores, losses=fit.losses, held_out=fit.validation_losses)
    except OSError as error:
        log.warning("No checkpoint could be written to %s (%s); the fit goes on.", path, error)


def _read_checkpoint(path: Path) -> Fit | None:
    """Return the fit in a checkpoint, or None if the file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            train = TensorTrain(arrays[f"arr_{k}"] for k in range(len(arrays) - 2))
            return Fit(train, arrays["losses"].tolist(), arrays["held_out"].tolist())
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        return None
