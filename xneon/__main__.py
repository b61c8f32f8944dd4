"""Let ``python -m xneon`` run the ``xneon`` command."""

from xneon.cli._main import main

if __name__ == "__main__":
    raise SystemExit(main())
