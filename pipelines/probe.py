"""The command `probe`."""

from pathlib import Path

import click

from pipelines.cli import run_module


@click.command("probe")
@click.argument("site_file", metavar="SITE", type=click.Path(path_type=Path))
@click.option(
    "--seconds",
    type=click.FloatRange(0, 3600),
    default=10,
    show_default=True,
    help="How long to wait for MQTT topics that have not been heard.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
def command(site_file: Path, seconds: float, as_json: bool) -> None:
    """Read each Modbus register and MQTT topic of a site once, and check that the powers balance.

    Shows every signal's raw value, what it is converted to, and its age. It writes and publishes nothing. The exit
    code is 1 if a signal has no usable value, or the powers do not balance.
    """
    from dataclasses import asdict

    from pipelines.cli.terminal import print_table
    from pipelines.formats import MISSING, number
    from pipelines.reports.files import json_text
    from pipelines.service.probe import Probed, probe_site
    from pipelines.site import load_site

    def row(signal: Probed) -> list[str]:
        raw = f"{signal.raw:.7g}" if isinstance(signal.raw, float) else ascii(signal.raw).strip("'")[:24]
        if signal.value is None:
            value = MISSING
        else:
            value = f"{signal.value:z.6g} {signal.unit}" if signal.unit else "yes" if signal.value else "no"
        age = MISSING if signal.age_seconds is None else f"{signal.age_seconds:z,.0f} s"
        return [signal.source, signal.place, signal.to, MISSING if signal.raw is None else raw, value, age]

    probe = probe_site(load_site(site_file), seconds)
    if as_json:
        click.echo(json_text({"format_version": 1, **asdict(probe)}))
    else:
        print_table(["Source", "Place", "To", "Raw", "Value", "Age"], [row(signal) for signal in probe.signals])
        units = {signal.to: signal.unit for signal in probe.signals}
        lines = [f"{to} adds up to {number(total)} {units[to]}." for to, total in probe.totals.items()]
        lines += [f"{each.source}, {each.place}: {each.remark}" for each in probe.signals if each.remark]
        lines += [*probe.notes, *([] if probe.balance in probe.problems else [probe.balance])]
        click.echo("\n".join(["", *lines, *(f"Problem: {problem}" for problem in probe.problems)]))
    if probe.problems:
        raise click.exceptions.Exit(1)


if __name__ == "__main__":
    run_module("probe")
