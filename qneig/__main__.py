"""``python -m qneig``."""

from qneig.cli import main

if __name__ == "__main__":
    main()
