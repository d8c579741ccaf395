"""`python -m somtab`: the same as the `somtab` command."""

from somtab.cli.main import main

if __name__ == "__main__":
    main()
