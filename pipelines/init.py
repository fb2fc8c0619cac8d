"""Start a site file from files of measurements."""

from pathlib import Path

import click

from pipelines.cli import run_module


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="PATH",
    default="site.toml",
    show_default=True,
    help="The site file to write, or a folder for it.",
)
@click.option("--timezone", metavar="ZONE", help="The site's clock, such as Atlantic/Canary.  [default: UTC]")
@click.option("--example", is_flag=True, help="In place of FILE: write a made-up log, and the site file for it.")
def command(files: tuple[str, ...], out: Path, timezone: str | None, example: bool) -> None:
    """Look at files of measurements and write a commented site file to fill in. Nothing is overwritten.

    A FILE may be a pattern such as 'logs/*.csv'.
    """
    import shlex

    from pipelines.cli.terminal import print_notes, print_table
    from pipelines.engine.atomic import require_writable
    from pipelines.errors import PipelineError
    from pipelines.intake.guessing import guess_series
    from pipelines.intake.template import site_text

    if example == bool(files):
        raise click.UsageError("Give either FILE..., or --example.")
    path = out if out.suffix.lower() == ".toml" and not out.is_dir() else out / "site.toml"
    if path.exists() or path.is_symlink():
        raise PipelineError(f"{path} exists, and init overwrites nothing. Move it away, or give another --out.")
    require_writable(path.parent, "--out")
    if example:
        _write_example(path)
        return
    draft = guess_series(files, path.parent, timezone)
    text = site_text(draft, name=path.resolve().parent.name if path.stem == "site" else path.stem)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8") as file:
        file.write(text)

    print_table(
        ["Series", "File", "Column", "Unit"],
        [
            [
                f"{s.kind}.{s.name}",
                s.source.file,
                s.source.formula if s.source.terms[1:] else str(s.source.column),
                s.source.unit or "",
            ]
            for s in draft.chosen
        ],
    )
    remarks = dict.fromkeys(remark for series in draft.chosen for remark in series.remarks)
    print_notes(f"{', '.join(s.name for s in draft.chosen if remark in s.remarks)}: {remark}" for remark in remarks)
    print_notes(draft.skipped)
    click.echo(f"Wrote {path}. Go through its lines marked TODO, then run: skerry check {shlex.quote(str(path))}")


def _write_example(path: Path) -> None:
    import shlex

    from pipelines.engine.atomic import write_atomically
    from pipelines.errors import PipelineError
    from pipelines.studies.example_log import SITE_FILE, example_log

    if (log := path.with_name("logger.csv")).exists():
        raise PipelineError(f"{log} exists, and init overwrites nothing. Move it away, or give another --out.")
    text = example_log().to_csv(index=False, lineterminator="\n")
    write_atomically(path.parent, {log.name: text.encode(), path.name: SITE_FILE.read_bytes()})
    click.echo(f"Wrote {log} and {path}. Next: skerry check {shlex.quote(str(path))}")


if __name__ == "__main__":
    run_module("init")
