"""`python -m phaserjax`."""

from phaserjax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
