"""The speed and memory targets, and how the measurements stand against them."""

import math
from collections.abc import Iterator
from itertools import product

import pandas as pd
from scipy import stats

from ttlearn.lab.benchmark import device, images, photographs, sweeps, trees
from ttlearn.lab.benchmark.image_peers import NETWORK
from ttlearn.lab.benchmark.images import LARGE, PRODUCT_SIZE
from ttlearn.lab.benchmark.many_samples import FIXED_SUPPORT
from ttlearn.lab.benchmark.reading import CONVENTIONS, TEN_TIMES
from ttlearn.lab.benchmark.sparse import SHIFTED
from ttlearn.lab.benchmark.trains import HINGE, ONE_OUTPUT, PIXEL_GROUPS, SQUARED

MICRO_SOLVES = 19_550  # 10 classes x 5 sweeps x 391 cores
GOAL = 0.986
LEAST = "at least"
MOST = "at most"
ACCURACY = "test_accuracy"
PEAK = "peak_memory_mb"

Target = tuple[str, float, str, float]  # its name, what was found, LEAST or MOST, the bound


def product_rate(table: pd.DataFrame) -> float:
    """Return R, the machine's best rate of float64 operations in a matrix product."""
    return 2 * PRODUCT_SIZE**3 / table[table.work == "Matrix product"].seconds.min()


class _Part:
    """The rows of one run, and the ratios within it."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.rate = product_rate(table)
        self.cholesky = LARGE**3 / 3 / self.rate

    def value(self, work: str, by: str, column: str = "seconds") -> float:
        rows = self.table[(self.table.work == work) & (self.table.by == by)]
        if work == "Fit, MNIST":
            rows = rows[rows.samples >= LARGE]
        return rows[column].min() if column in rows else math.nan

    def ratio(self, work: str, slow: str, fast: str) -> float:
        return self.value(work, slow) / self.value(work, fast)

    def fit(self, by: str, column: str = "seconds") -> float:
        return self.value("Fit, MNIST", by, column)

    def first_peer(self) -> float:
        """Return the seconds that the fastest kernel or tensor library took to reach the goal."""
        rows = self.table[(self.table.work == "Peers, MNIST") & (self.table.by != NETWORK)]
        return rows.seconds[rows.test_accuracy >= GOAL].min() if len(rows) else math.nan


def _kernels(part: _Part) -> Iterator[Target]:
    for name, against_rbf in (("MNIST", 1.5), ("Fashion", 1.0)):
        work = f"Gram, {name}"
        small = f"Small Gram, {name}"
        cross = "gram(X, Y)"
        yield f"{work}: times scikit_tt", part.ratio(small, "scikit_tt", "ttlearn"), LEAST, 80
        yield f"{work}: times rbf_kernel", part.ratio(work, "rbf_kernel", cross), LEAST, against_rbf
        yield f"{work}: gram(X) against gram(X, Y)", part.ratio(work, cross, "gram(X)"), LEAST, 1.8
        yield f"{work}: two threads against one", part.ratio(work, "1 thread", cross), LEAST, 1.8
    sweep = part.ratio("ARR, 2 classes, 1 sweep", "scikit_tt", "ttlearn")
    yield "ARR: times scikit_tt", sweep, LEAST, 30
    compiling = part.value("Compiling, digits", "second run")
    yield "Second run on digits: seconds compiling", compiling, MOST, 0


def _fits(part: _Part) -> Iterator[Target]:
    fit = part.fit
    syrks = MICRO_SOLVES * LARGE * 200**2 / part.rate
    loss = 100 * abs(fit("MANDy", ACCURACY) - fit("MANDy, 3 GB", ACCURACY))
    exact = "MANDy, exact"
    yield "ARR fit: share of perfect SYRKs' time", fit("ARR") / syrks, MOST, 0.6
    yield "memory_limit=3GB: peak GB", fit("MANDy, 3 GB", PEAK) / 1000, MOST, 3.5
    yield "memory_limit=3GB: points from the default's accuracy", loss, MOST, 0.1
    yield "Exact MANDy fit: over a perfect Cholesky", fit(exact) / part.cholesky, MOST, 1.4
    yield "Exact MANDy fit: peak GB", fit(exact, PEAK) / 1000, MOST, 17
    yield "Its predictions that cg shares, %", 100 * fit(exact, "agreement"), LEAST, 99.7


def _many_samples(part: _Part) -> Iterator[Target]:
    fit = part.fit
    greedy = "MANDy, greedy"
    million = "mnist_million"
    yield "cg, MNIST: times a perfect Cholesky", part.cholesky / fit("MANDy, cg"), LEAST, 18
    yield "cg, MNIST: accuracy, %", 100 * fit("MANDy, cg", ACCURACY), LEAST, 98.74
    for name, accuracy, times in (("MNIST", 100 * GOAL, 8), ("Fashion", 88.8, 2.5)):
        work = f"Fit, {name}"
        title = f"Greedy, {name}"
        yield f"{title}: accuracy, %", 100 * part.value(work, greedy, ACCURACY), LEAST, accuracy
        against = part.ratio(work, "MANDy, cg, same ridge", greedy)
        yield f"{title}: times cg at the same ridge", against, LEAST, times
    sooner = part.first_peer() / fit(greedy)
    yield "Greedy, MNIST: times the first kernel or tensor library to 98.6%", sooner, LEAST, 8
    yield "Greedy, MNIST: peak GB", fit(greedy, PEAK) / 1000, MOST, 2
    yield "mnist_million: accuracy, %", 100 * fit(million, ACCURACY), LEAST, 99.0
    yield "mnist_million: share of a perfect Cholesky", fit(million) / part.cholesky, MOST, 0.5
    yield "mnist_million: peak GB", fit(million, PEAK) / 1000, MOST, 4
    growth = part.ratio(f"Greedy, support {FIXED_SUPPORT:,}", "1,000,000 copies", "100,000 copies")
    yield "Greedy, fixed support: a million samples over 100,000", growth, MOST, 11
    for work in ("Dask, greedy", "Dask, cg"):
        slower = part.ratio(work, "two workers", "one process")
        yield f"{work}: time over one process's", slower, MOST, 1.5
        same = 100 * part.value(work, "two workers", "agreement")
        yield f"{work}: predictions that are one process's, %", same, LEAST, 100


def _against_others(part: _Part) -> Iterator[Target]:
    sides = ("the release", "this commit")
    best = "Fit, fashion_best"
    before, now = (100 * part.value(best, by, ACCURACY) for by in sides)
    yield "fashion_best: times the release", part.ratio(best, *sides), LEAST, 1.5
    yield "fashion_best: points from the release's accuracy", abs(now - before), MOST, 0.1
    yield "Tikhonov ARR: times the release", part.ratio("Fit, Tikhonov ARR", *sides), LEAST, 2
    for work in ("Paper's MANDy", "Paper's ARR"):
        before, now = (100 * part.value(work, by, ACCURACY) for by in sides)
        yield f"{work}: times the release", part.ratio(work, *sides), LEAST, 1
        yield f"{work}: points from the release's accuracy", abs(now - before), MOST, 0.05
    peak = part.value("Paper's MANDy", "this commit", PEAK)
    yield "Paper's MANDy: peak GB", peak / 1000, MOST, 8.7
    shap = part.ratio("Shapley values", "shap KernelExplainer", "ttlearn")
    yield "explain: times shap's KernelExplainer", shap, LEAST, 50
    start = part.ratio("Starting", "python -m ttlearn --help", "import sklearn.base")
    yield "--help: share of importing scikit-learn", start, MOST, 0.3


def _hinge(part: _Part) -> Iterator[Target]:
    for name, times, reduced, full in (("MNIST", 8, 98.5, 98.4), ("Fashion", 6, 88.4, 88.5)):
        work = f"{name}, 14x14"
        title = f"Hinge ARR, {name}"
        yield f"{title}: accuracy, %", 100 * part.value(work, HINGE, ACCURACY), LEAST, reduced
        yield f"{title}: times the paper's ARR", part.ratio(work, SQUARED, HINGE), LEAST, times
        work = f"{name}, 28x28"
        yield f"{title}, 28x28: accuracy, %", 100 * part.value(work, HINGE, ACCURACY), LEAST, full
        yield f"{title}, 28x28: peak GB", part.value(work, HINGE, PEAK) / 1000, MOST, 6
    accuracy = 100 * part.value(PIXEL_GROUPS, HINGE, ACCURACY)
    yield "Hinge ARR, Fashion, pixel groups: accuracy, %", accuracy, LEAST, 92.8
    faster = part.ratio(ONE_OUTPUT, "1 thread", "2 threads")
    yield "ARR with one output: two threads against one", faster, LEAST, 1.6


def _losses(part: _Part) -> Iterator[Target]:
    def mean(work: str, by: str, column: str) -> float:
        rows = part.table[(part.table.work == work) & (part.table.by == by)]
        return rows[column].mean() if column in rows else math.nan

    def accuracy(work: str, by: str) -> float:
        return 100 * mean(work, by, ACCURACY)

    def time_over_hinge(work: str, by: str) -> float:
        return mean(work, by, "seconds") / mean(work, sweeps.HINGE, "seconds")

    for work, least_accuracy, most_log_loss in (("MNIST", 98.4, 0.07), ("Fashion", 88.2, 0.36)):
        title = f"Logistic ARR, {work}"
        yield f"{title}: accuracy, %", accuracy(work, sweeps.LOGISTIC), LEAST, least_accuracy
        log_loss = mean(work, sweeps.LOGISTIC, "log_loss")
        yield f"{title}: 100 times the log loss", 100 * log_loss, MOST, 100 * most_log_loss
        slower = time_over_hinge(work, sweeps.LOGISTIC)
        yield f"{title}: time over the hinge's", slower, MOST, 3
        title = f"A user's hinge loss, {work}"
        distance = abs(accuracy(work, sweeps.OWN_HINGE) - accuracy(work, sweeps.HINGE))
        yield f"{title}: points from the built-in one", distance, MOST, 0.2
        slower = time_over_hinge(work, sweeps.OWN_HINGE)
        yield f"{title}: time over the built-in one's", slower, MOST, 4
    lost = accuracy("MNIST", sweeps.HINGE) - accuracy("MNIST", sweeps.COMPRESSED)
    yield "Hinge MNIST, compressed from rank 10 to 5: points lost", lost, MOST, 0.3
    noisy = accuracy(sweeps.WRONG_LABELS, sweeps.HINGE)
    yield "Hinge ARR, 6,000 MNIST images with 5% wrong labels: accuracy, %", noisy, LEAST, 96.4
    ahead = noisy - accuracy(sweeps.WRONG_LABELS, sweeps.SQUARED)
    yield "The same: points above the paper's loss on the same labels", ahead, LEAST, 0
    clean, wild = (part.value(sweeps.FRIEDMAN, by, "test_r2") for by in (sweeps.CLEAN, sweeps.WILD))
    yield "Huber, Friedman-1 with 4% wild targets: R^2 lost", clean - wild, MOST, 0.02
    if len(warm := part.table[part.table.work == sweeps.WARM]):
        yield f"{sweeps.WARM}: largest difference", warm.error.max(), MOST, 0


def _sweeps(part: _Part) -> Iterator[Target]:
    for work in (*sweeps.BESIDE_RELEASE, *sweeps.AUTOMATIC_RANKS):
        rows = part.table[part.table.work == work]
        if rows.empty:
            continue
        ours, theirs = (rows[rows.by == by] for by in ("this commit", "the release"))
        for measure, column in (("time", "seconds"), ("memory", PEAK)):
            ratio = stats.gmean(ours[column]) / stats.gmean(theirs[column])
            yield f"{work}: {measure} over the release's", ratio, MOST, 1.05
        if work.startswith(("arr,", "rank=auto")):
            same = 100 * theirs.same_cores.mean()
            yield f"{work}: runs with the release's cores, %", same, LEAST, 100
        else:
            lost = 100 * (theirs[ACCURACY].mean() - ours[ACCURACY].mean())
            spread = round(100 * (theirs[ACCURACY].max() - theirs[ACCURACY].min()), 2)
            yield f"{work}: points lost, against the release's range over seeds", lost, MOST, spread


def _trees(part: _Part) -> Iterator[Target]:
    def of_seeds(work: str, column: str) -> pd.Series:
        rows = part.table[(part.table.work == work) & (part.table.by == trees.TREE)]
        return rows[column] if len(rows) and column in rows else pd.Series([math.nan])

    def times(work: str, by: str, column: str = "seconds") -> float:
        return part.value(work, by, column) / stats.gmean(of_seeds(work, column))

    for name, reduced, best in (("MNIST", 98.75, 99.3), ("Fashion", 88.85, 90.5)):
        work = f"{name}, 14x14"
        title = f"Tree, {name}"
        yield f"{title}: accuracy, %", 100 * of_seeds(work, ACCURACY).mean(), LEAST, reduced
        yield f"{title}: times MANDy", times(work, trees.MANDY), LEAST, 8
        yield f"{title}: times the paper's ARR", times(work, trees.ARR), LEAST, 25
        yield f"{title}: peak GB", of_seeds(work, PEAK).max() / 1000, MOST, 0.9
        yield f"{title}: model MB", of_seeds(work, "model_mb").max(), MOST, 1
        predicting = times(work, trees.MANDY, "predict_seconds")
        yield f"{title}: predicting, times MANDy", predicting, LEAST, 20
        work = f"{name}, 28x28"
        title = f"{name.lower()}_ttn_best"
        yield f"{title}: accuracy, %", 100 * of_seeds(work, ACCURACY).mean(), LEAST, best
        yield f"{title}: time over MANDy's at 28x28", 1 / times(work, trees.MANDY), MOST, 3
    title = "A tree's epoch"
    yield f"{title}: times PyTorch", part.ratio(trees.EPOCH, "PyTorch", "2 threads"), LEAST, 4
    rate = part.value(trees.SINGLE_PRODUCT, "NumPy", "gflops")
    share = 100 * part.value(trees.EPOCH, "2 threads", "gflops") / rate
    yield f"{title}: share of the float32 matrix product's rate, %", share, LEAST, 40
    faster = part.ratio(trees.EPOCH, "1 thread", "2 threads")
    yield f"{title}: two threads against one", faster, LEAST, 1.7
    million = "1,000,000 copies"
    growth = part.ratio(trees.COPIES, million, "100,000 copies")
    yield f"{title}: a million copies over 100,000", growth, MOST, 11
    peak = part.value(trees.COPIES, million, PEAK) / 1000
    yield f"{title}: peak GB with a million copies", peak, MOST, 1.5


def _photographs(part: _Part) -> Iterator[Target]:
    title = "Pretrained features"
    accuracy = 100 * part.value(photographs.ACCURACY, photographs.PRETRAINED, ACCURACY)
    yield f"{title}, 1,000 CIFAR-10 pictures: accuracy, %", accuracy, LEAST, 86
    slower = part.ratio(photographs.FORWARD, "ttlearn", "bare passes")
    yield f"{title}: time over the bare forward passes", slower, MOST, 1.15
    share = part.ratio(photographs.RUNS, photographs.SECOND, photographs.FIRST)
    yield f"{title}: a second run's time over the first's", share, MOST, 0.1
    peak, features = (
        part.value(photographs.RUNS, photographs.FIRST, key)
        - part.value(photographs.RUNS, photographs.FEW, key)
        for key in (PEAK, "features_mb")
    )
    yield (
        f"{title}, ten times the pictures: MB of peak beyond their features",
        peak - features,
        MOST,
        0,
    )
    marks = part.table[part.table.work.str.startswith(photographs.MARKS)]
    for work, rows in marks.groupby("work", sort=False):
        own, inverted = (
            rows.marked[rows.by == by] for by in (photographs.OWN, photographs.INVERTED)
        )
        yield f"{work}: its own test pictures, %", 100 * own.max(), MOST, 2
        yield f"{work}: inverted ones, %", 100 * inverted.min(), LEAST, 95


def _sparse(part: _Part) -> Iterator[Target]:
    for name, paper, most_gb in (("MNIST", 97.24, 2.5), ("Fashion", 88.37, 3.5)):
        work = f"{name}, 28x28"
        title = f"Sparse, {name}"
        distance = abs(100 * part.value(work, "sparse", ACCURACY) - paper)
        yield f"{title}: points from the paper's accuracy", distance, MOST, 0.1
        yield f"{title}: peak GB", part.value(work, "sparse", PEAK) / 1000, MOST, most_gb
    yield "Sparse, MNIST: times cg", part.ratio("MNIST, 28x28", "cg", "sparse"), LEAST, 1.5
    slower = part.ratio("Fashion, 28x28", "sparse", "cg")
    yield "Sparse, Fashion: time over cg's", slower, MOST, 1.25
    yield "Sparse, 240,000 images: peak GB", part.value(SHIFTED, "sparse", PEAK) / 1000, MOST, 8


def _solvers(part: _Part) -> Iterator[Target]:
    sides = ("this commit", "the release")
    for work in images.AGAINST_RELEASE["solvers"]:
        is_sparse = work.startswith("sparse")
        slower = part.ratio(work, *sides)
        yield f"{work}: time over the release's", slower, MOST, 1.15 if is_sparse else 1.03
        now, before = (part.value(work, by, PEAK) for by in sides)
        yield f"{work}: memory over the release's", now / before, MOST, 1.03
        now, before = (100 * part.value(work, by, ACCURACY) for by in sides)
        yield f"{work}: points lost against the release", before - now, MOST, 0


def _device(part: _Part) -> Iterator[Target]:
    for precision, digits in (("float64", 12), ("float32", 5)):
        error = part.value(f"Gram, {precision}", device.DEVICE, "error")
        yield (
            f"Gram on a device, {precision}: digits right",
            -math.log10(error or 1e-16),
            LEAST,
            digits,
        )
    for by in (device.DEVICE, device.LIMITED):
        ours, numbas = (part.value("MANDy, MNIST", own, ACCURACY) for own in (by, device.NUMBA))
        yield f"MANDy, MNIST, {by}: points from Numba's", 100 * abs(ours - numbas), MOST, 0.05


def _reading(part: _Part) -> Iterator[Target]:
    for convention in CONVENTIONS:
        slower = part.ratio(f"Read, {convention}", "ttlearn", "pandas.read_csv")
        yield f"Reading a CSV, {convention}: time over pandas.read_csv's", slower, MOST, 4
    growth = part.ratio(f"Read, {next(iter(CONVENTIONS))}", TEN_TIMES, "ttlearn")
    yield "Reading a CSV: ten times the rows over the time for one", growth, MOST, 12


def check_targets(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each target that was measured. No ratio spans two parts."""
    groups = table.groupby("part", sort=False) if "part" in table else [("", table)]
    parts = [_Part(own) for _, own in groups]
    rows = []
    kinds = _trees, _many_samples, _against_others, _fits, _kernels, _hinge, _losses, _sweeps
    for targets, part in product(
        (*kinds, _photographs, _sparse, _solvers, _device, _reading), parts
    ):
        for name, found, side, bound in targets(part):
            met = round(found, 9) >= bound if side == LEAST else round(found, 9) <= bound
            if not math.isnan(found):
                rows.append((name, f"{found:.2f}", f"{side} {bound:g}", "yes" if met else "no"))
    return pd.DataFrame(rows, columns=["Measure", "Found", "Target", "Met"])
