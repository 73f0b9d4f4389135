"""Measure speed and memory: python experiments/benchmark.py --quick"""

from ttlearn.lab.cli import execute

if __name__ == "__main__":
    execute("benchmarks.main")
