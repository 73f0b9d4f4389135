"""The scripts of experiments/, each in a process of its own.

Importing MLflow and scikit-learn takes far longer than a small run. So the processes are forked
from a server that has imported them once, and has run nothing.
"""

import gc
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path

from helpers import POSIX, ROOT, STARTED

CONTEXT = multiprocessing.get_context("forkserver" if POSIX else "spawn")
if POSIX:
    CONTEXT.set_forkserver_preload(
        ["ttlearn.lab.commands.run", "ttlearn.lab.run", "mlflow.store.tracking.sqlalchemy_store"]
    )


def _run_script(words, environment, output):
    gc.freeze()  # the collector would copy every page that it shares with the server
    if POSIX:
        os.setsid()
        # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
        signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.clear()
    os.environ.update(environment)
    with open(output, "ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = words
    try:
        runpy.run_path(words[0], run_name="__main__")
    finally:
        # Unlike a script, a forked process would wait for joblib's idle workers to time out.
        for worker in multiprocessing.active_children():
            worker.terminate()


class Command:
    """A script that runs in the current folder, with the methods of ``Popen`` that tests use."""

    def __init__(self, words, environment):
        handle, self.output = tempfile.mkstemp(".log")
        os.close(handle)
        self.process = CONTEXT.Process(target=_run_script, args=(words, environment, self.output))
        self.process.start()
        self.pid = self.process.pid
        self.kill = self.process.kill

    def poll(self):
        return self.process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def printed(self):
        return Path(self.output).read_text("utf-8")

    def wait(self):
        self.process.join(500)
        Path(self.output).unlink(missing_ok=True)


def start(command, *arguments, **environment):
    words = [str(ROOT / "experiments" / f"{command}.py"), *map(str, arguments)]
    STARTED.append(Command(words, {**os.environ, **environment}))
    return STARTED[-1]


def finish(command):
    """Its exit code and all that it printed."""
    command.process.join(500)
    return command.poll(), command.printed()
