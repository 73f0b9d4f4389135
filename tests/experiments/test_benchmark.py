"""What the benchmark refuses to publish, and what it records of the machine."""

from pathlib import Path

from benchmarks import output

from commands import finish, start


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
