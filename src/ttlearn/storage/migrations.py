"""Old model files, converted at the door: from the JSON tree of version 1 to that of version 2.

No live class has a default for what an old file lacks. It is filled in here, with the value under
which the model answers as it did. What cannot be converted becomes a named field.
"""

from collections.abc import Callable, Collection
from typing import Any

from ttlearn.storage import imports

Node = dict[str, Any]

RENAMED = {"PictureFront": "PicturePreprocessor", "TableFront": "TablePreprocessor"}
CLASSIFIERS = "ARRClassifier", "DMRGClassifier", "MANDyClassifier", "TTNClassifier"
REGRESSORS = "ARRRegressor", "ClassicMANDyRegressor", "MANDyRegressor", "SINDyRegressor"
ESTIMATORS = *CLASSIFIERS, *REGRESSORS, "TTNRegressor"
ARR = "ARRClassifier", "ARRRegressor"
AUTOMATIC = "AutoClassifier", "AutoRegressor"


def _object(name: str, **settings: Any) -> Node:
    return {"class": name, "settings": settings, "state": {}}


# The settings and the fitted attributes that a file may lack, by the classes that need them.
ADDED_SETTINGS: list[tuple[Collection[str], Node]] = [
    (ARR, {"loss": "squared"}),
    (AUTOMATIC, {"ordered": False}),
    (["MANDyClassifier", "MANDyRegressor"], {"fit_intercept": False}),
    (["Column"], {"zone": "UTC"}),
    (["Source"], {"reading": 1, "roles": [], "columns": []}),
]
ADDED_STATE: list[tuple[Collection[str], Node]] = [
    (ESTIMATORS, {"intercept_": 0.0, "input_range_": None}),
    (REGRESSORS, {"entry_sizes_": None}),
    (ARR, {"trial_ridge_": None}),
    (["DMRGClassifier"], {"ridge_": 0.0}),
    (["ARRClassifier"], {"least_probability_": 1e-3}),
    ([*ARR, "DMRGClassifier"], {"validation_losses_": []}),
    (AUTOMATIC, {"held_out_parts_": [], "part_scores_": [], "source_": _object("Source")}),
    (["AutoRegressor"], {"held_out_predictions_": None}),  # its errors have no signs then
    (["EquationLearner"], {"spikes_": [], "starts_": None, "step_": 0.0}),
    (["PicturePreprocessor"], {"familiarity_": None}),
    ([*ESTIMATORS, "PicturePreprocessor", "Pretrained", "Scale"], {"brightness_": None}),
    (["Pretrained"], {"own_processor_": False}),
    (
        ["TablePreprocessor"],
        {
            "views_": [_object("View", ranks=True), _object("View", ranks=False)],
            "background_": None,
        },
    ),
]


def _into_tensor(settings: Node, state: Node) -> None:
    """Gather the basis and the coefficients into a fitted tensor."""
    basis = state.pop("basis_")
    names = "tree_", "root_limit_", "trains_", "support_", "dual_coef_", "ranks_"
    tree, root_limit, trains, support, weights, _ = (state.pop(name, None) for name in names)
    if tree:
        state["tensor_"] = _object("Tree", basis=basis, tree=tree, root_limit=root_limit)
    elif trains:
        state["tensor_"] = _object("Trains", basis=basis, trains=trains)
    else:
        state["tensor_"] = _object("KernelSum", basis=basis, support=support, weights=weights)
    if "losses_" in state and not state["validation_losses_"]:
        state["validation_losses_"] = [[] for _ in state["losses_"]]


def _hinge_settings(settings: Node, state: Node) -> None:
    """Beside the name "hinge", these two values stood for "auto"."""
    for name, value in {"sweeps": 5, "init": "ones"}.items():
        if settings.get("loss") == "hinge" and settings.get(name) == value:
            settings[name] = "auto"


def _held_out_words(settings: Node, state: Node) -> None:
    state.setdefault("held_out_on_", f"{state['held_out_rows_']:,} rows")


def _scaled_shape(settings: Node, state: Node) -> None:
    state.setdefault("shape_", settings.get("shape"))


def _papers_settings(settings: Node, state: Node) -> None:
    """No basis meant the paper's, and still must if the model is fitted again."""
    if settings.get("basis") is None:
        settings["basis"] = _object("Trigonometric")


def _settled_comma(settings: Node, state: Node) -> None:
    """Only text can have given a column a decimal comma, so its training settled the mark."""
    if settings.get("spelling") == ",":
        settings["settled"] = True


def _reading_rules(settings: Node, state: Node) -> None:
    """Name the rules by which the training files were read, as new files must be read alike."""
    has_roles, has_columns = (
        settings[key] not in ([], {"tuple": []}) for key in ("roles", "columns")
    )
    if settings.pop("reading") < 2:
        settings |= {"plain_pictures": True, "plain_dates": has_roles}
    settings["duration_ticks"] = has_roles and not has_columns


CHANGES: list[tuple[Collection[str], Callable[[Node, Node], None]]] = [
    (ESTIMATORS, _into_tensor),
    (ARR, _hinge_settings),
    (["Scale"], _scaled_shape),
    (["DMRGClassifier", "MANDyClassifier", "MANDyRegressor"], _papers_settings),
    (AUTOMATIC, _held_out_words),
    (["Column"], _settled_comma),
    (["Source"], _reading_rules),
]


def _upgrade(names: set[str], settings: Node, state: Node, trusted: Collection[str]) -> None:
    """Convert the parts of one object, whose class has these names of ours in its ancestry."""
    is_fitted = any(key.endswith("_") for key in state)
    for part, table in ((settings, ADDED_SETTINGS), (state, ADDED_STATE if is_fitted else [])):
        for values in (values for kinds, values in table if names.intersection(kinds)):
            part |= {k: from_version_1(v, trusted) for k, v in values.items() if k not in part}
    for kinds, change in CHANGES:
        if names.intersection(kinds) and (is_fitted or names & {"Column", "Source"}):
            change(settings, state)


def from_version_1(node: Any, trusted: Collection[str]) -> Any:
    """Return the converted tree. It imports the trusted classes, which may derive from ours."""
    if isinstance(node, list):
        return [from_version_1(item, trusted) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: from_version_1(item, trusted) for key, item in node.items()}
    match node:
        case {"class": str(name), "settings": dict(settings), "state": dict(state)}:
            node["class"] = RENAMED.get(name, name)
            _upgrade({node["class"]}, settings, state, trusted)
        case {"module": str(module), "name": str(name), "attributes": {"pairs": pairs}}:
            ancestry = getattr(imports.find(module, name, trusted), "__mro__", ())
            names = {kind.__name__ for kind in ancestry if kind.__module__.startswith("ttlearn.")}
            attributes = dict(pairs)
            _upgrade(names, attributes, attributes, trusted)
            node["attributes"] = {"pairs": [list(pair) for pair in attributes.items()]}
    return node
