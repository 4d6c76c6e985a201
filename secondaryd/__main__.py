"""`python -m secondaryd`."""

from secondaryd.cli.main import main

if __name__ == "__main__":
    main()
