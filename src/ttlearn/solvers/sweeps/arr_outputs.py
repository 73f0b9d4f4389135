"""ARR for many outputs: in parallel through joblib, resumable, and watched if need be."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import joblib
import numba
import numpy as np
from joblib.parallel import get_active_backend

from ttlearn.kernels.arrays import aligned_empty
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.arr import Method, Settings, fit_output
from ttlearn.solvers.sweeps.checkpoints import read_checkpoint, write_checkpoint
from ttlearn.solvers.sweeps.history import Fit, Validation, Watcher
from ttlearn.solvers.sweeps.loop import no_progress
from ttlearn.tensor import TensorTrain

log = logging.getLogger(__name__)

LEAST_THREAD_SAMPLES = 2000
THREAD_EFFICIENCY = 0.75  # of threads inside a column, as the micro solves stay on one


class _Cancelled(Exception):
    """Ends a worker thread whose caller has been interrupted."""


def fit_outputs(
    vectors: Sequence[np.ndarray],
    targets: np.ndarray,
    start: Sequence[np.ndarray] | Sequence[Fit],
    settings: Method | Sequence[Method],
    validations: Sequence[Validation | None],
    n_jobs: int | None,
    budget: int,
    checkpoint_dir: Path | None,
    watcher: Watcher | None = None,
) -> list[Fit]:
    """Return one fit per column of ``targets``.

    ``start`` has the cores that all start from, or a fit for each to go on with. ``settings`` are
    those of all, or of each. With a watcher, all outputs take one sweep before any takes the next.
    """
    count = targets.shape[1]
    fits = [fit for fit in start if isinstance(fit, Fit)]
    fits = fits or [Fit(TensorTrain(start), [], [])] * count  # type: ignore[arg-type]
    methods = list(settings) if isinstance(settings, Sequence) else [settings] * count
    files: list[Path] = []
    if checkpoint_dir is not None:
        fingerprints = [m.fingerprint(y) for m, y in zip(methods, targets.T, strict=True)]
        starts = [(fit.train.cores, fit.earlier_sweeps) for fit in fits]
        problem = joblib.hash((list(vectors), targets, starts, fingerprints, validations))
        files = [checkpoint_dir / f"arr-{problem}-{k}.npz" for k in range(count)]
        fits = _resume(fits, files)

    unfinished = sum(not fit.is_finished for fit in fits)
    at_once = _outputs_at_once(vectors, fits, methods[0], budget)
    n_jobs, methods = _share_cores(n_jobs, at_once, unfinished, len(targets), methods)
    runner = _Runner(vectors, targets, methods, validations, n_jobs, fits)
    with runner.bar:
        while not all(fit.is_finished for fit in fits):
            sweep = 1 + min(len(fit.losses) for fit in fits if not fit.is_finished)
            with one_blas_thread():
                for k, fit in runner.advance(fits, sweep if watcher else None):
                    fits[k] = fit
                    if files:
                        write_checkpoint(files[k], fit)
            if watcher is not None and watcher(sweep, list(fits)):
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
    fits = [read_checkpoint(file) or fit for fit, file in zip(fits, files, strict=True)]
    if sweeps := sum(len(fit.losses) for fit in fits):
        finished = sum(fit.is_finished for fit in fits)
        log.info(
            "Resuming after %d sweeps in all: %d of %d classes were finished already.",
            *(sweeps, finished, len(fits)),
        )
    return fits


def _uses_threads() -> bool:
    return getattr(get_active_backend(prefer="threads")[0], "uses_threads", False)


def _share_cores(
    n_jobs: int | None, at_once: int, outputs: int, samples: int, methods: list[Method]
) -> tuple[int | None, list[Method]]:
    """Return how many outputs to fit at once, and their settings.

    One output per core beats threads inside an output, so the samples are split among threads only
    where the outputs would leave cores idle.
    """
    if not _uses_threads():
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
    if _uses_threads():
        require_memory(shared + each, budget, "ARR", "Lower the rank, or use fewer samples.")
    return (budget - shared) // each


class _Runner:
    """Hands the outputs' sweeps to joblib, and counts their steps on one progress bar."""

    def __init__(
        self,
        vectors: Sequence[np.ndarray],
        targets: np.ndarray,
        methods: list[Method],
        validations: Sequence[Validation | None],
        n_jobs: int | None,
        fits: list[Fit],
    ) -> None:
        self.vectors = list(vectors)
        self.targets = targets
        self.methods = methods
        self.validations = validations
        self.n_jobs = n_jobs
        self.in_threads = _uses_threads()
        self.steps_per_sweep = 2 * len(vectors)
        sweeps = sum(map(self._sweeps_left, fits))
        self.bar = progress_bar("ARR", sweeps * self.steps_per_sweep)

    def _sweeps_left(self, fit: Fit) -> int:
        return 0 if fit.is_finished else self.methods[0].sweeps - len(fit.losses)

    def advance(self, fits: list[Fit], sweep: int | None) -> Iterator[tuple[int, Fit]]:
        """Yield each output's number and fit: once it has taken that sweep, or else all."""
        cancelled = threading.Event()

        def on_step() -> None:
            if cancelled.is_set():
                raise _Cancelled
            with self.bar.get_lock():
                self.bar.update()

        waiting = {
            k: fit
            for k, fit in enumerate(fits)
            if not fit.is_finished and (sweep is None or len(fit.losses) < sweep)
        }
        tasks = (
            joblib.delayed(_fit_column)(
                *(k, self.vectors, self.targets[:, k], fit, self.methods[k], self.validations[k]),
                on_step=on_step if self.in_threads else None,
                one_sweep=sweep is not None,
            )
            for k, fit in waiting.items()
        )
        backend = get_active_backend(prefer="threads")[0]
        streams = getattr(backend, "supports_return_generator", True)
        pool = joblib.Parallel(
            self.n_jobs, prefer="threads", return_as="generator_unordered" if streams else "list"
        )
        try:
            for k, fit in pool(tasks):
                passed = self._sweeps_left(waiting[k]) - self._sweeps_left(fit)
                counted = len(fit.losses) - len(waiting[k].losses) if self.in_threads else 0
                self.bar.update((passed - counted) * self.steps_per_sweep)
                yield k, fit
        finally:
            cancelled.set()


def _fit_column(
    column: int,
    vectors: Sequence[np.ndarray],
    target: np.ndarray,
    start: Fit,
    method: Method,
    validation: Validation | None,
    on_step: Callable[[], None] | None,
    one_sweep: bool,
) -> tuple[int, Fit]:
    """Fit one output, and return its number with the fit."""
    if on_step is None:  # another process: its arrays arrive read-only and unaligned
        on_step = no_progress
        copies = [aligned_empty(mode.shape, mode.dtype) for mode in vectors]
        for copy, mode in zip(copies, vectors, strict=True):
            copy[:] = mode
        vectors = copies
    return column, fit_output(vectors, target, start, method, validation, on_step, one_sweep)
