"""What a store in one SQLite file needs: a URI, a safe creation, and repair after a move."""

import contextlib
import re
import sqlite3
import tempfile
from pathlib import Path

import sqlalchemy
from mlflow import MlflowClient
from mlflow.utils.file_utils import local_file_uri_to_path

SQLITE = "sqlite:///"
# It makes the UI open on the runs, and not on its pages for language models.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


def sqlite_uri(path: Path) -> str:
    """Return a file's URI. SQLAlchemy reads ? as the start of options, and % as an escape."""
    uri = sqlalchemy.URL.create("sqlite", database=str(path)).render_as_string()
    if sqlalchemy.make_url(uri).database != str(path):
        raise ValueError(
            f"the path {path} needs SQLAlchemy 2.1; upgrade that, or rename the folder"
        )
    return uri


def create_database(path: Path) -> None:
    """Build a database aside and move it into place, as one that is half migrated is broken.

    The draft is in the temporary folder, because those migrations trip over % in a path.
    """
    with (
        tempfile.TemporaryDirectory() as elsewhere,
        tempfile.TemporaryDirectory(dir=path.parent, prefix=f"{path.name}.new") as folder,
    ):
        draft = Path(elsewhere, "draft.db")
        whole = Path(folder, "whole.db")
        client = MlflowClient(sqlite_uri(draft))
        client.search_experiments()
        # Windows cannot remove a file that is open, and MLflow has no public way to close it.
        client._tracking_client.store.engine.dispose()
        with contextlib.closing(sqlite3.connect(draft)) as database:
            database.execute("VACUUM INTO ?", [str(whole)])
        whole.replace(path)


def follow_move(path: Path) -> None:
    """Repair a store whose folder has been moved.

    MLflow stores absolute paths to its files, and has no call to change them. Those that lay in an
    ``mlruns`` beside the database are pointed at the one beside it now.
    """
    home = path.parent / "mlruns"
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as database, database:
        tagged = "SELECT experiment_id FROM experiment_tags WHERE key = ? AND value = ?"
        ours = {row[0] for row in database.execute(tagged, *EXPERIMENT_TAGS.items())}
        for table, key, column in (
            ("experiments", "experiment_id", "artifact_location"),
            ("runs", "run_uuid", "artifact_uri"),
        ):
            query = (
                f"SELECT {key}, experiment_id, {column} FROM {table} WHERE instr({column}, ?) != 1"
            )
            for row, experiment, uri in database.execute(query, [f"{home.as_uri()}/"]).fetchall():
                found = re.fullmatch(r"((?:file:)?/.*/mlruns)(/.*)?", uri or "")
                if not found or (moved := home.as_uri() + (found[2] or "")) == uri:
                    continue
                gone = not Path(local_file_uri_to_path(found[1])).exists()
                # A run's files may have been left behind. New runs must never be sent there.
                here = Path(local_file_uri_to_path(moved)).exists()
                if here if table == "runs" else gone or (experiment in ours and not found[2]):
                    database.execute(
                        f"UPDATE {table} SET {column} = ? WHERE {key} = ?", [moved, row]
                    )
