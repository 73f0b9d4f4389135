"""What the benchmark refuses to publish, and what it records of the machine."""

import re
from pathlib import Path

import pandas as pd

from benchmarks import main_page, output

from commands import finish, start
from helpers import ROOT

BENCHMARK = pd.read_csv(ROOT / "results/benchmark.csv")


def test_nothing_is_published_under_a_cap_on_openblas():
    # Only the child's variable changes, after it has loaded OpenBLAS.
    code, printed = finish(start("benchmark", "--parts", "answers", OPENBLAS_L2_SIZE="262144"))
    assert code and "may hold OpenBLAS under its rate" in printed
    assert not Path("results").exists()


def test_the_origin_of_a_figure_names_the_blas_kernel():
    from threadpoolctl import threadpool_info

    kernels = [x["architecture"] for x in threadpool_info() if x["internal_api"] == "openblas"]
    origin = output.origin("")
    assert "numba" in origin and all(kernel in origin for kernel in kernels)


def test_the_page_is_short_and_from_one_run_with_a_named_blas():
    assert len((ROOT / "results/benchmark.md").read_text("utf-8").splitlines()) < 200
    (origin,) = BENCHMARK.origin.unique()
    assert "--parts" not in origin and "--quick" not in origin and "blas for" in origin


def test_the_readmes_figures_are_those_of_the_csv_files():
    means = main_page.method_means(BENCHMARK)
    networks = pd.read_csv(ROOT / "results/convolutional.csv").rename(
        columns={"accuracy": "test_accuracy"}
    )
    best = networks.groupby("by").mean(numeric_only=True)
    rows = {
        "method=mandy": (means.loc["MNIST", "mandy"], means.loc["Fashion-MNIST", "mandy"]),
        "method=convtn": (means.loc["MNIST", "convtn"], means.loc["Fashion-MNIST", "convtn"]),
        "experiment=mnist_convtn_best": (
            best.loc["mnist_convtn_best"],
            best.loc["fashion_convtn_best"],
        ),
    }
    expected = [
        f" {mnist.test_accuracy * 100:.2f} | {fashion.test_accuracy * 100:.2f} | "
        f"{main_page.seconds_text(mnist.seconds)} s | `{options}` |"
        for options, (mnist, fashion) in rows.items()
    ]
    # Any row of a table that has a decimal number must be one of these.
    readme = (ROOT / "README.md").read_text("utf-8")
    assert re.findall(r"^\|[^|]*\|(.*\d\.\d.*)$", readme, re.MULTILINE) == expected
