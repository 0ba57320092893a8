"""`python -m lightning_robust_cp` is the `robust-cp` command."""

from lightning_robust_cp.cli import main

if __name__ == "__main__":
    main()
