"""The command line."""

import sys
import textwrap
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import typer

import jaxcredit
from jaxcredit._errors import JaxcreditError, listing
from jaxcredit.study._init import write_config
from jaxcredit.study._run import Results
from jaxcredit.study._run import run as run_study

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Device = Annotated[Literal["cpu", "gpu"] | None, typer.Option(help="By default, JAX's choice.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(jaxcredit.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Correlated corporate default risk: rolling intensities, clustering tests, losses and their gradients."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The result folder.")] = Path("results/demo"),
    device: Device = None,
) -> None:
    """Run the main job on a simulated panel."""
    print("The demo's data are simulated. Nothing here describes real firms.")
    with resources.as_file(resources.files("jaxcredit.study") / "templates" / "demo.toml") as config:
        _show(run_study(config, out=out, device=device))


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A TOML study.")],
    data: Annotated[Path | None, typer.Option(help="A panel file to use in place of the config's.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The result folder; by default results/ and the config's name.")
    ] = None,
    device: Device = None,
) -> None:
    """Run a study, and write its report and tables."""
    _show(run_study(config, data=data, out=out, device=device))


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="A panel file.")],
    out: Annotated[
        Path | None, typer.Option(help="The config to write; by default the file's name, here.")
    ] = None,
) -> None:
    """Write a commented config for a panel file."""
    config = Path(f"{file.name.partition('.')[0]}.toml") if out is None else out
    unknown = write_config(file, config)
    task = f"Name the columns for {listing(unknown)}" if unknown else "Check its guesses"
    print(f"Wrote {config}. {task}, then: jaxcredit run {config}")


def _show(results: Results) -> None:
    for finding in results.findings:
        print(
            textwrap.fill(finding, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        )
    print(f"\nReport: {results.report}")


def main() -> None:
    """The `jaxcredit` command. A failure that the user can act on is one message and exit code 1."""
    try:
        app(prog_name="jaxcredit")
    except (JaxcreditError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
