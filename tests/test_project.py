"""The documentation's examples and links, and the lists of dependencies."""

import doctest
import importlib
import inspect
import re
import tomllib

import pytest
from omegaconf import OmegaConf
from packaging.requirements import Requirement

from ttlearn.estimators import MLPBaseline

from helpers import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("results/*.md")),
]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_and_check_themselves(page, request, monkeypatch):
    if "onnxruntime" in examples(page):
        pytest.importorskip("ndonnx", reason="needs the extra 'onnx'")
        monkeypatch.setenv("MLFLOW_TRACKING_URI", request.getfixturevalue("store").uri)
    assert "assert " in examples(page)
    exec(compile(examples(page), str(page), "exec"), {})


PUBLIC = {
    f"{package}.{name}": getattr(importlib.import_module(package), name)
    for package in ("ttlearn", "ttlearn.basis", "ttlearn.images", "ttlearn.dynamics")
    for name in importlib.import_module(package).__all__
}
PUBLIC["ttlearn.estimators.MLPBaseline"] = MLPBaseline
WITH_EXAMPLES = [name for name, own in PUBLIC.items() if hasattr(own, "predict")]


def documented_names():
    """Yield the module and the name of everything in the tables of docs/api.md."""
    for line in (ROOT / "docs/api.md").read_text("utf-8").splitlines():
        if line.startswith("## "):
            module = line[3:].strip("`")
        elif line.startswith("| `"):
            cells = [re.findall(r"`([\w.]+)`", cell) for cell in line.split("|")]
            home, names = (cells[1][0], cells[2]) if module == "Parts" else (module, cells[1])
            yield from ((home, name) for name in names)


def test_the_api_page_has_the_public_names_and_no_others():
    documented = set(documented_names())
    for home, name in documented:
        assert hasattr(importlib.import_module(home), name), f"{home}.{name}"
    for home in {home for home, _ in documented}:
        module = importlib.import_module(home)
        for name in getattr(module, "__all__", ()):
            assert (home, name) in documented or inspect.ismodule(getattr(module, name)), name


@pytest.mark.parametrize("name", [*WITH_EXAMPLES, "ttlearn.explain"])
def test_every_estimators_example_runs(name):
    own = PUBLIC[name]
    names = dict(vars(inspect.getmodule(own)))
    example = doctest.DocTestParser().get_doctest(own.__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_every_estimator_lists_its_parameters_and_attributes(name):
    parameters, attributes = PUBLIC[name].__doc__.split("Attributes\n")
    listed = re.findall(r"^ *(\w+) : ", parameters, re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC[name]().get_params(deep=False))
    assert re.search(r"^ *\w+_ : ", attributes, re.MULTILINE)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_conda_environment_is_in_step():
    *conda, pip = OmegaConf.load(ROOT / "environment.yml").dependencies
    expected = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["test"]]
    assert {*conda, *pip["pip"]} == {
        *expected,
        f"python{PROJECT['requires-python']}",
        "pip",
        "-e .",
    }


def test_the_lock_holds_versions_only_and_meets_every_requirement():
    locked = [Requirement(line) for line in (ROOT / "requirements.lock").read_text().splitlines()]
    assert all(pin.url is None and str(pin.specifier).startswith("==") for pin in locked)
    extras = {**PROJECT["optional-dependencies"], "torch": []}  # make test-torch installs it
    for group in (PROJECT["dependencies"], *extras.values()):
        for wanted in map(Requirement, group):
            versions = [str(pin.specifier)[2:] for pin in locked if pin.name == wanted.name]
            assert versions and all(version in wanted.specifier for version in versions), wanted
