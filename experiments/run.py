"""Fit and score a model: python experiments/run.py dataset=fashion method=arr"""

from ttlearn.lab.cli import execute

if __name__ == "__main__":
    execute("ttlearn.lab.commands.run")
