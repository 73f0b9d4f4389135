"""Which solver fits a kernel model: the one place that decides, from the solvers' costs."""

from dataclasses import dataclass

from ttlearn.solvers.kernel.cholesky import triangle_bytes

# Seconds on two AVX2 cores, fitted to timings of 2,000 to 16,000 rows. Only their ratios matter.
CHOLESKY_SECONDS = 1e-11  # times rows^3
GRAM_SECONDS = 3e-11  # times rows^2 and features, in float64; float32 takes half
ITERATING_SECONDS = 5e-9  # times rows^2, for all the iterations of conjugate gradients
PRECONDITIONER_SECONDS = 6e-5  # times rows

CHEAP_SAMPLES = 12_000  # an exact solution of this size takes seconds
ITERATIVE_BYTES = 16_000  # per row, for the preconditioner and the vectors
LEAST_ITERATIVE_BYTES = 8000 * ITERATIVE_BYTES


@dataclass(frozen=True)
class Choice:
    solver: str  # "cholesky", "cg" or "nystrom"
    reason: str


def exact_bytes(rows: int, features: int) -> int:
    return triangle_bytes(rows) + 40 * rows * features


def exact_seconds(rows: int, features: int) -> float:
    return rows**2 * (CHOLESKY_SECONDS * rows + GRAM_SECONDS * features)


def iterative_seconds(rows: int, features: int) -> float:
    pairs = rows**2 * (ITERATING_SECONDS + GRAM_SECONDS * features / 2)
    return pairs + PRECONDITIONER_SECONDS * rows


def choose_solver(
    rows: int,
    features: int,
    budget: int,
    exact_rows: int,
    well_scaled: bool,
    most_iterative_rows: int | None = None,
) -> Choice:
    """Choose between an exact, an iterative and an approximate solution.

    Parameters
    ----------
    budget : the bytes that the solver may use
    exact_rows : up to this many, exactness is worth its time. With 0, the faster solver is taken
    well_scaled : whether the kernel has a unit diagonal, which conjugate gradients need
    most_iterative_rows : above this, or without the memory to iterate, fewer kernels will do
    """
    fits = exact_bytes(rows, features) <= budget
    if fits and rows <= exact_rows:
        return Choice("cholesky", f"that is cheap for {rows:,} samples")
    if fits and not well_scaled:
        return Choice("cholesky", "this basis is too badly scaled for conjugate gradients")
    if (
        fits
        and not exact_rows
        and exact_seconds(rows, features) <= iterative_seconds(rows, features)
    ):
        return Choice("cholesky", f"that is the fastest for {rows:,} samples")
    if most_iterative_rows is not None:
        needed = max(rows * ITERATIVE_BYTES, LEAST_ITERATIVE_BYTES) + 40 * rows * features
        if rows > most_iterative_rows or needed > budget:
            return Choice("nystrom", "the kernels of all samples would take too long or not fit")
    if not fits:
        return Choice("cg", "the float64 Gram triangle does not fit in memory")
    return Choice("cg", f"for {rows:,} samples it is much faster, though not exact")
