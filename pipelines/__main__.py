"""`python -m pipelines` is `skerry`."""

from pipelines.cli import main

if __name__ == "__main__":
    main()
