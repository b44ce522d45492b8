"""`python -m bethejax`."""

from bethejax.cli.main import main

if __name__ == "__main__":
    main()
