"""The command line. Nothing heavy is imported here or at the top of a command's module, so that help is quick."""

from pipelines.cli.group import main, run_module

__all__ = ["main", "run_module"]
