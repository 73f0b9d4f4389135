"""The kernel solvers on a PyTorch device. ``make test-torch`` installs what they need."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ttlearn
from ttlearn import MANDyClassifier, MANDyRegressor, basis, devices, gram
from ttlearn.basis.gram import resolve_basis
from ttlearn.kernels.operand import PANEL
from ttlearn.runtime.memory import NotEnoughMemory
from ttlearn.solvers.kernel.gram_operator import GramOperator

from helpers import digits

torch = pytest.importorskip("torch", reason="needs the extra 'torch'")
pytestmark = pytest.mark.torch

from torch._subclasses.fake_tensor import FakeTensorMode  # noqa: E402
from torch.overrides import TorchFunctionMode  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from ttlearn.devices import kernel as device_kernel  # noqa: E402
from ttlearn.devices.device import Device  # noqa: E402

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=[pytest.mark.gpu, needs_gpu])]
X, LABELS = digits(900)


class Bumps(basis.Basis):
    def local_vectors(self, X):
        for size, column in enumerate(X.T, 1):
            yield np.exp(-((column - np.linspace(0, 1, 7 * size)[:, None]) ** 2)) / size


class Linear(basis.Kernel):
    def __call__(self, X, Y):
        return X @ Y.T


KERNELS = [
    basis.Trigonometric(0.59),
    basis.Trigonometric([0.3, 2.5, 1.0, 0.1, 0.7], degree=3),
    basis.Centred(degree=3, radius=2.0),
    basis.Standardised(degree=2),
    basis.Polynomial(2),
    basis.FunctionMajor([basis.Sine(), np.tanh]),
    basis.CoordinateMajor([basis.Constant(), basis.Legendre(2)]),
    basis.Product([basis.Mode([basis.Categorical(3, 0.2)], 4), basis.Mode([basis.Sine()], [0, 1])]),
    Bumps(),
    basis.GaussianKernel(),
    basis.GaussianKernel(30.0),
    basis.GaussianKernel(1.5, categorical=[4]),
    basis.LaplaceKernel(),
    basis.LaplaceKernel(0.7, categorical=[4]),
]


def table(rng, rows):
    return np.column_stack([rng.random((rows, 4)), rng.integers(3, size=rows)])


@pytest.fixture
def small_tiles(monkeypatch):
    for name in ("CPU_TILING", "GPU_TILING"):
        monkeypatch.setattr(device_kernel, name, device_kernel.Tiling(16, 100 * PANEL))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_gram_matrices_are_numbas(rng, kernel, device, small_tiles):
    A, B = table(rng, 300), table(rng, 270)
    expected = gram(A, B, kernel)
    size = np.abs(expected).max()
    assert_allclose(gram(A, B, kernel, device), expected, rtol=0, atol=1e-12 * size)
    whole = gram(A, basis=kernel, device=device)
    assert_array_equal(whole, whole.T)
    assert_allclose(whole, gram(A, basis=kernel), rtol=0, atol=1e-12 * whole.max())
    found = devices.on_device(resolve_basis(kernel, A), device)
    single = found.operand(A, np.float32).cross(found.operand(B, np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, expected, rtol=0, atol=1e-5 * size)


@given(st.integers(1, 600), st.integers(1, 12), st.sampled_from([0, 600_000, 10**9]))
def test_products_are_those_of_the_whole_matrix(size, outputs, budget):
    rng = np.random.default_rng(size)
    A, vectors = rng.random((size, 9)), rng.normal(size=(size, outputs))
    G = gram(A)
    samples = devices.on_device(basis.Trigonometric(0.59), "cpu").operand(A, np.float64)
    operator = GramOperator(samples, budget)
    for top, largest in operator.column_maxima():
        assert_allclose(largest, G[top : top + PANEL, :top].max(axis=0))
    assert_allclose(operator @ vectors, G @ vectors, atol=1e-11)
    assert_allclose(samples.times(samples, vectors), G @ vectors, atol=1e-11)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("solver", ["cholesky", "cg", "nystrom", "greedy"])
def test_each_solver_finds_numbas_model_without_numba(monkeypatch, solver, device):
    settings = {"solver": solver, "ridge": 0.01, "max_support": 256, "fit_intercept": True}
    expected = MANDyClassifier(**settings).fit(X[:700], LABELS[:700]).class_scores(X[700:])
    for name in ("fill_panel", "add_scores"):
        monkeypatch.setattr(f"ttlearn.kernels.gram_tiles.{name}", None)
    monkeypatch.setattr("ttlearn.kernels.gram.Operand.block", None)
    model = MANDyClassifier(device=device, **settings).fit(X[:700], LABELS[:700])
    exactness = {"cg": 0.02, "greedy": 0.2}.get(solver, 1e-7)
    assert_allclose(model.class_scores(X[700:]), expected, atol=exactness)


def test_the_exact_solver_factorises_on_the_device_or_says_that_it_cannot(monkeypatch):
    expected = [own.dual_coef_ for own in MANDyClassifier().fit_curve(X, LABELS, [300, 900])]
    model = MANDyClassifier(device="cpu")
    with monkeypatch.context() as patch:
        patch.setattr("ttlearn.solvers.kernel.mandy.TiledCholesky", None)
        for found, weights in zip(model.fit_curve(X, LABELS, [300, 900]), expected, strict=True):
            assert_allclose(found.dual_coef_, weights, atol=1e-7)
    monkeypatch.setattr(Device, "room", lambda self, budget: 10**6)
    with pytest.warns(UserWarning, match="the CPU factorises them"):
        assert_allclose(model.fit(X, LABELS).dual_coef_, expected[1], atol=1e-7)


def test_a_singular_matrix_and_one_row_are_solved_too(rng):
    A = rng.random((200, 1))
    found = MANDyRegressor(basis.GaussianKernel(1.0), device="cpu").fit(A, A[:, 0] ** 2)
    assert found.report_.solver == "eigh"
    assert_allclose(found.predict(A), A[:, 0] ** 2, atol=1e-5)
    assert_allclose(MANDyRegressor(device="cpu").fit(A[:1], [3.0]).predict(A[:1]), 3.0)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"basis": basis.Trigonometric(1.5), "solver": "sparse"}, "runs on the CPU"),
        ({"basis": basis.Product([basis.Mode([basis.Identity()], [20, 21])])}, "orthonormalised"),
    ],
)
def test_a_solver_that_gains_nothing_says_so(settings, why):
    with pytest.warns(UserWarning, match=f"gains nothing from device='cpu'.*{why}"):
        MANDyClassifier(device="cpu", **settings).fit(X, LABELS)


class WithoutDeviceGuards(TorchFunctionMode):
    """Sends ``to`` and slices straight to their operators, as a CPU build has no CUDA guard."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        aten = torch.ops.aten
        if function is torch.Tensor.to and isinstance(arguments[1], str):
            return aten._to_copy(arguments[0], device=torch.device(arguments[1]))
        if function not in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            return function(*arguments, **options or {})
        view, index, *value = arguments
        axis = 0
        for item in index if isinstance(index, tuple) else [index]:
            if isinstance(item, int):
                view = view.select(axis, item)
                continue
            view = aten.slice(view, axis, item.start, item.stop) if item else view.unsqueeze(axis)
            axis += 1
        if value:
            assert (value[0].device, value[0].shape) == (view.device, view.shape)
        return view


@pytest.fixture
def fake_cuda(monkeypatch):
    """A CUDA device whose tensors have shapes alone. It fails on any tensor of the host's."""

    def download(self, tensor):
        assert tensor.device.type == "cuda"
        return np.zeros(tensor.shape, str(tensor.dtype).removeprefix("torch."))

    monkeypatch.setattr(Device, "download", download)
    monkeypatch.setattr(Device, "room", lambda self, budget: budget)
    with FakeTensorMode(), WithoutDeviceGuards(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*CUDA is not available")
        yield Device("cuda")


@pytest.mark.parametrize("kernel", [KERNELS[k] for k in (0, 9, 11, 13)], ids=str)
def test_no_tensor_is_left_on_the_host(rng, kernel, fake_cuda):
    A, vectors = table(rng, 600), rng.random((600, 3))
    samples = device_kernel.DeviceKernel(resolve_basis(kernel, A), fake_cuda).operand(A, "float32")
    assert samples.symmetric().shape == (600, 600)
    assert samples.groups(np.arange(40).reshape(2, 20)).shape == (2, 20, 20)
    assert samples.times(samples, vectors).shape == (600, 3)
    operator = GramOperator(samples, 500_000)
    assert [len(largest) for _, largest in operator.column_maxima()] == [0, 256, 512]
    assert (operator @ vectors).shape == (600, 3)
    assert samples.factor(np.ones(600), 10**9).solve(vectors[:100]).shape == (100, 3)
    samples.parts[0] = torch.zeros(samples.parts[0].shape)
    with pytest.raises((RuntimeError, AssertionError)):
        operator @ vectors


@pytest.mark.parametrize("budget", [0, 10**9])
def test_an_iteration_moves_only_vectors(rng, fake_cuda, monkeypatch, budget):
    moved = []

    class Transfers(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            tensors = [own for own in (*arguments, result) if isinstance(own, torch.Tensor)]
            if len({tensor.device.type for tensor in tensors}) > 1:
                moved.append((result.device.type, *result.shape))
            return result

    monkeypatch.setattr(Device, "download", lambda self, own: np.zeros(own.cpu().shape))
    kernel = device_kernel.DeviceKernel(basis.Trigonometric(0.59), fake_cuda)
    operator = GramOperator(kernel.operand(X, np.float32), budget)
    with Transfers():
        operator @ rng.random((900, 10))
    assert moved == [("cuda", 900, 10), ("cpu", 900, 10)]
    assert len(operator._stored) == (4 if budget else 0)


def test_tiles_stay_while_the_device_has_room_and_are_given_back_when_it_runs_out(rng, monkeypatch):
    samples = devices.on_device(basis.Trigonometric(0.59), "cpu").operand(X, np.float64)
    vectors = rng.random((900, 2))
    monkeypatch.setattr(Device, "room", lambda self, budget: 6 * 8 * PANEL**2)
    operator = GramOperator(samples, 0)
    assert operator.stored_fraction == 0.6
    allocations = iter([samples.empty, samples.empty])

    def empty(*shape):
        for allocate in allocations:
            return allocate(*shape)
        raise torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 MiB")

    monkeypatch.setattr(samples, "empty", empty)
    for _ in range(2):
        assert_allclose(operator @ vectors, gram(X) @ vectors)
    assert len(operator._stored) == 1
    with pytest.raises(NotEnoughMemory, match="device='cpu' ran out of memory"):
        samples.times(samples, vectors)


def test_a_callers_low_precision_does_not_reach_the_products():
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if function is torch.ops.aten.mm.default:
                seen.add((torch.backends.cuda.matmul.fp32_precision, arguments[0].dtype))
            return function(*arguments, **options or {})

    samples = devices.on_device(basis.Trigonometric(0.59), "cpu").operand(X, np.float32)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), Watch():
            found = samples.cross(samples)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {("ieee", torch.float32)}
    assert_allclose(found, gram(X), atol=1e-5)


def test_a_device_without_float64_never_gets_any(monkeypatch):
    upload = Device.upload
    types = set()

    def noting(self, array, dtype):
        types.add(np.dtype(dtype).name)
        return upload(self, array, dtype)

    monkeypatch.setattr(Device, "has_float64", False)
    monkeypatch.setattr(Device, "upload", noting)
    with pytest.warns(UserWarning, match="has no float64"):
        model = MANDyClassifier(solver="cg", device="cpu").fit(X[:700], LABELS[:700])
        assert model.score(X[700:], LABELS[700:]) > 0.9
    assert types - {"int64"} == {"float32"}


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta"])
def test_a_missing_device_is_refused_before_data_is_loaded(run, name):
    with pytest.raises(ValueError, match=f"device='{name}' cannot be used"):
        run("dataset=files", "dataset.train=nowhere.csv", "method=mandy", f"method.device={name}")
    with pytest.raises(ValueError, match="cannot be used"):
        MANDyClassifier(device=name).fit(None, LABELS)


def test_a_kernel_that_is_only_a_function_is_refused():
    with pytest.raises(ValueError, match=r"Linear.*Leave device out"):
        MANDyClassifier(Linear(), device="cpu").fit(X, LABELS)


@pytest.mark.parametrize("device", DEVICES)
def test_a_run_records_the_device(run, store, device):
    metrics, _ = run(f"method.device={device}")
    recorded = store.client.get_run(metrics["run_id"]).data
    assert recorded.tags["device"] == Device(device).name
    assert recorded.metrics["device_peak_memory_mb"] > 1


def test_a_model_of_a_gpu_predicts_with_no_gpu_and_no_pytorch():
    model = MANDyClassifier(device="cpu").fit(X[:300], LABELS[:300])
    expected = model.class_scores(X)
    model.device = torch.device("cuda:99")
    assert_allclose(pickle.loads(pickle.dumps(model)).class_scores(X), expected, atol=1e-9)
    ttlearn.save(model, "model.npz")
    np.save("X.npy", X)
    program = """
import importlib.machinery, sys
finder = importlib.machinery.PathFinder
class WithoutTorch(finder):
    @classmethod
    def find_spec(cls, name, *more):
        return None if name == "torch" else finder.find_spec(name, *more)
sys.meta_path[sys.meta_path.index(finder)] = WithoutTorch
import numpy as np, ttlearn
np.save("found.npy", ttlearn.load("model.npz").class_scores(np.load("X.npy")))
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert_allclose(np.load("found.npy"), expected, atol=1e-9)
