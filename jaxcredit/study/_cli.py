"""The command line."""

import io
import shlex
import sys
import textwrap
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import typer

import jaxcredit
from jaxcredit._core._errors import InputError, JaxcreditError, counted
from jaxcredit._core._garbage import collecting_only_new_objects
from jaxcredit._core._text import printable
from jaxcredit.study._cache import keep_compiled_code
from jaxcredit.study._check import check as check_study
from jaxcredit.study._file_settings import from_flags
from jaxcredit.study._init._write import guesses, write_config
from jaxcredit.study._predict import predict as predict_file
from jaxcredit.study._processes import is_first_process, joined
from jaxcredit.study._run import Attempt, attempt
from jaxcredit.study._throughput import throughput

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Config = Annotated[Path, typer.Argument(help="A TOML study.")]
Data = Annotated[Path | None, typer.Option(help="A panel file to use in place of the config's.")]
Read = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE", help="An option for reading the file, such as decimal=, or sheet=Firms."
    ),
]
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
    with resources.as_file(resources.files("jaxcredit.study") / "templates" / "demo.toml") as config:
        _show(attempt(config, out=out, device=device))


@app.command()
def run(
    config: Config,
    data: Data = None,
    out: Annotated[
        Path | None, typer.Option(help="The result folder; by default results/ and the config's name.")
    ] = None,
    device: Device = None,
    memory: Annotated[
        float | None, typer.Option(help="Gigabytes of working memory for a batch on each device.")
    ] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the other processes of a Slurm job.")
    ] = False,
    coordinator: Annotated[
        str | None, typer.Option(help="Outside Slurm: the first process's HOST:PORT.")
    ] = None,
    processes: Annotated[
        int | None, typer.Option(min=1, help="With --coordinator: how many there are.")
    ] = None,
    process: Annotated[
        int | None, typer.Option(min=0, help="With --coordinator: which this is, from 0.")
    ] = None,
    local_device: Annotated[
        list[int] | None,
        typer.Option(
            min=0, help="With several processes: a GPU of this machine for this one. Repeat it for more."
        ),
    ] = None,
) -> None:
    """Run a study, and write its report and tables. An interrupted run resumes."""
    with joined(distributed, coordinator, processes, process, local_device):
        _show(attempt(config, data=data, out=out, device=device, memory=memory))


@app.command()
def benchmark(
    device: Device = None,
    obligors: Annotated[
        int, typer.Option(min=1_000, help="The most at risk at once, over 228 months.")
    ] = 7_900,
) -> None:
    """Measure rolling throughput on a simulated panel, and check the answers against the CPU."""
    for line in throughput(device, obligors):
        _say(line)


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="A panel file.")],
    out: Annotated[
        Path | None, typer.Option(help="The config to write; by default the file's name, here.")
    ] = None,
    read: Read = None,
    events: Annotated[
        Path | None,
        typer.Option(help="A file that lists the defaults; by default one is looked for beside FILE."),
    ] = None,
) -> None:
    """Write a commented config for a panel file, and say what was guessed."""
    config = Path(f"{file.name.partition('.')[0]}.toml") if out is None else out
    draft = write_config(file, config, from_flags(read), events)
    found = None if draft.questions else check_study(config)
    problems = draft.questions if found is None else found.problems
    _titled(
        {"Guessed": list(guesses(draft)), "Warnings": found.warnings if found else [], "To settle": problems}
    )
    task = "Settle the above in it" if problems else "Check its guesses"
    _say(f"Wrote {config}. {task}, then: jaxcredit run {shlex.quote(str(config))}")


@app.command()
def check(config: Config, data: Data = None) -> None:
    """Read a study's files without fitting, and report what was understood and every problem."""
    found = check_study(config, data)
    _titled({"Understood": found.facts, "Guessed": found.guesses, "Warnings": found.warnings})
    if found.problems:
        raise InputError(f"{counted(len(found.problems), 'problem')} found.\n{_bullets(found.problems)}")
    _say(
        "No problems found" + (f", but {counted(len(found.warnings), 'warning')}." if found.warnings else ".")
    )


@app.command()
def predict(
    saved: Annotated[Path, typer.Argument(help="A result folder, or one saved fit.")],
    file: Annotated[Path, typer.Argument(help="The rows to score, laid out as the study's panel file.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")] = Path("predictions.csv"),
    model: Annotated[list[str] | None, typer.Option(help="A model to use; by default all.")] = None,
    rolling: Annotated[
        bool,
        typer.Option("--rolling", help="Use the latest window before each row, not the whole-panel fit."),
    ] = False,
    config: Annotated[
        Path | None, typer.Option(help="A config that says how to prepare the file, in place of the run's.")
    ] = None,
    read: Read = None,
) -> None:
    """Score a new file with saved models."""
    options = from_flags(read)
    _list(predict_file(saved, file, out, models=model or (), rolling=rolling, config=config, options=options))
    _say(f"\nPredictions: {out}")


def _say(text: str) -> None:
    print(printable(text))


def _bullets(lines: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(line)) for line in lines)


def _list(lines: Iterable[str]) -> None:
    print(_bullets(lines))


def _titled(parts: dict[str, list[str]]) -> None:
    for title, lines in parts.items():
        if lines:
            _say(title)
            _list(lines)
            _say("")


def _show(done: Attempt) -> None:
    """Print the answers and cautions, and end with an error if anything failed."""
    if is_first_process():
        wrapper = textwrap.TextWrapper(100, "  ", "  ", break_long_words=False, break_on_hyphens=False)
        for answer in done.answers:
            _say(f"{answer.question.value} {answer.verdict}.\n{wrapper.fill(printable(answer.evidence))}\n")
        skipped = [str(failure) for failure in done.failures if failure.error is None]
        _titled({"Cautions": done.results.cautions, "About this run": done.resumed + skipped})
        _say(
            f"The run is incomplete. {done.whereabouts}"
            if done.failures
            else f"Report: {done.results.report}"
        )
    if failed := [failure.message for failure in done.failures if failure.error is not None]:
        raise JaxcreditError("\n".join(failed))


def main() -> None:
    """The `jaxcredit` command. A failure that the user can act on is one message and exit code 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    keep_compiled_code()
    try:
        with collecting_only_new_objects():
            app(prog_name="jaxcredit")
    except (JaxcreditError, OSError) as error:
        sys.stdout.flush()
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(1)
