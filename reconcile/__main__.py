"""Makes `python -m reconcile` the `reconcile` command."""

from reconcile.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
