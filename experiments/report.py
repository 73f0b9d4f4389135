"""Build results/ from the MLflow store: python experiments/report.py"""

from ttlearn.lab.cli import execute

if __name__ == "__main__":
    execute("reproduction.main")
