"""The lines that end a run."""

import textwrap
from collections.abc import Mapping
from pathlib import Path

from ttlearn.lab.config import Config, choices, run_name
from ttlearn.lab.evaluation import Metrics
from ttlearn.lab.paper import PAPER_ACCURACY

MORE_SCORES = {
    "balanced_accuracy": "balanced accuracy",
    "macro_f1": "macro F1",
    "auc": "AUC",
    "mean_auc": "mean AUC",
    "log_loss": "log loss",
}


def _over(metrics: Metrics, part: str) -> str:
    """Return what a standard deviation was taken over."""
    if part == "validation" and "folds" in metrics:
        return f"{metrics['folds']} folds, {metrics['folds_drawn']}"
    return "seeds"


def _wrapped(text: str) -> str:
    lines = (line for part in text.splitlines() for line in textwrap.wrap(part, 76))
    return f"\n{' ' * 22}".join(lines)


def summary(
    config: Config, metrics: Metrics, folder: Path, record: Mapping[str, str] | None = None
) -> str:
    """Return the lines that end a run. ``record`` has more, on how to find and repeat it."""
    dataset, resolution, method = (choices(config)[k] for k in ("dataset", "resolution", "method"))
    paper = PAPER_ACCURACY.get((dataset, resolution, method))
    lines = {"label": metrics["label"]} if "label" in metrics else {}
    for key in ("skipped_lines", "skipped_test_lines"):
        if key in metrics:
            lines[key.replace("_", " ")] = _wrapped(metrics[key])
    if "equations" in metrics:
        lines["equations"] = metrics["equations"].replace("\n", f"\n{' ' * 22}")
        lines["time column"] = f"{metrics['time_column']}; trajectories: {metrics['trajectories']}"
    for part in ("test", "validation"):
        if f"{part}_nll" in metrics:
            bits, nats = metrics[f"{part}_bits_per_value"], metrics[f"{part}_nll"]
            lines[f"{part} -log p"] = f"{bits:.4f} bits a value, {nats:.2f} nats a sample"
        if f"{part}_accuracy" in metrics:
            text = f"{metrics[f'{part}_accuracy']:.2%}"
            if f"{part}_accuracy_std" in metrics:
                text += (
                    f" +- {100 * metrics[f'{part}_accuracy_std']:.2f} over {_over(metrics, part)}"
                )
            if paper and part == "test":
                text += f" (the paper's best: {paper:.2f}%)"
            elif f"{part}_constant_accuracy" in metrics:
                text += f" (a constant: {metrics[f'{part}_constant_accuracy']:.2%})"
            lines[f"{part} accuracy"] = text
            more = [(title, metrics.get(f"{part}_{key}")) for key, title in MORE_SCORES.items()]
            shown_scores = [f"{title} {value:.4f}" for title, value in more if value is not None]
            if shown_scores:
                lines[f"{part} scores"] = ", ".join(shown_scores)
        if f"{part}_r2" in metrics:
            text = f"{metrics[f'{part}_r2']:.4f}"
            if f"{part}_r2_std" in metrics:
                text += f" +- {metrics[f'{part}_r2_std']:.4f} over {_over(metrics, part)}"
            lines[f"{part} R^2"] = f"{text} (a constant: {metrics[f'{part}_constant_r2']:.4f})"
        if f"{part}_relative_error" in metrics:
            lines[f"{part} error"] = f"{metrics[f'{part}_relative_error']:.2e} (relative)"
    if "test_repeats" in metrics:
        text = f"{metrics['test_repeats']:,} test samples are copies of training samples"
        if "test_accuracy_without_repeats" in metrics:
            text += f"; the others have {metrics['test_accuracy_without_repeats']:.2%}"
        elif "test_r2_without_repeats" in metrics:
            text += f"; the others have R^2 {metrics['test_r2_without_repeats']:.4f}"
        lines["repeats"] = _wrapped(text if ";" in text else f"{text}, which leaves no test")
    if "structure" in metrics:
        lines["split"] = _wrapped(metrics["structure"])
    if "coefficient_error" in metrics:
        lines["coefficient error"] = f"{metrics['coefficient_error']:.2e} (relative)"
    if "choice" in metrics:
        score = metrics["held_out_score"]
        shown = f"{score:.2%}" if "train_accuracy" in metrics else f"{score:.4f}"
        where = f"within the training data, on {metrics.get('held_out_on', 'some rows')}"
        lines["held out"] = _wrapped(
            f"R^2 {shown} (worst equation)" if "equations" in metrics else f"{shown} {where}"
        )
    if "labelled_rows" in metrics:
        seen = metrics["train_size"]
        rows = metrics["labelled_rows"]
        lines["saved model"] = f"fitted to all {seen:,} rows"
        if seen < rows:
            lines["saved model"] = (
                f"fitted to {seen:,} of {rows:,} rows; dataset.test_size=0 keeps none for a test"
            )
    if metrics.get("solver") == "greedy":
        lines["stopped because"] = _wrapped(metrics["reason"])
    if "density" in metrics:
        lines["Gram matrix"] = f"{metrics['density']:.2%} of its entries are kept"
    titles = {"choice": "model", "heaviest_columns": "column weights", "warnings": "warnings"}
    titles |= {"network": "network", "hint": "hint"}
    if "network" in metrics:  # its features have no names that would mean anything
        del titles["heaviest_columns"]
    lines |= {title: _wrapped(metrics[key]) for key, title in titles.items() if key in metrics}
    if "parameters" in metrics:
        lines["parameters"] = f"{metrics['parameters']:,}"
    lines["time"] = f"{metrics['fit_seconds']:.1f} s to fit {metrics['train_size']:,} samples"
    if "predict_seconds" in metrics:
        lines["time"] += f", {metrics['predict_seconds']:.1f} s to predict"
    lines["peak memory"] = f"{metrics['peak_memory_mb']:,.0f} MB"
    if "device" in metrics:
        lines["device"] = f"{metrics['device']}, at most {metrics['device_peak_memory_mb']:,.0f} MB"
    lines["files"] = str(folder)
    lines |= record or {}
    return "\n".join(["", run_name(config), *(f"  {k:<20}{v}" for k, v in lines.items())])
