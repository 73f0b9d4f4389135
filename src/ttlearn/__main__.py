"""``python -m ttlearn``."""

from ttlearn.lab.cli import main

if __name__ == "__main__":
    main()
