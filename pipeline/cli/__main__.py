"""`python -m georce.pipeline.cli` is the `georce` command."""

from georce.pipeline.cli.commands import main

if __name__ == "__main__":
    main()
