"""The command line's options and its error handling. The work is in `commands`.

Each command imports what it needs when it runs, so that `--help` is quick.
"""

import atexit
import functools
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from diaggym_bench.options import Command, list_option, whole_number_option
from diaggym_bench.output import encoding

app = typer.Typer(
    help="A reinforcement-learning benchmark whose optimum is known.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


command = functools.partial(app.command, cls=Command)

# Exit statuses, as a shell reports SIGINT and SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141

_SPEED_PARTS = "environments,recording,solvers,richer,growth,startup"
Scenario = Annotated[str, Argument(help="A scenario name, or a TOML or JSON file.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="FIELD=VALUE", help="Replace a field of the model. May be repeated."),
]
Compare = Annotated[
    bool,
    Option("--compare", help="Also rank the published runs of this track, scenarios and budget."),
]
Pairs = Annotated[bool, Option("--pairs", help="Also print which agent clearly beats which.")]


@app.callback(invoke_without_command=True)
def start(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Show the version and exit.")] = False,
) -> None:
    if version:
        from importlib.metadata import version as version_of

        print(f"diaggym {version_of('diaggym')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())
    elif not {"-h", "--help"} & set(sys.argv):
        from diaggym_bench.output.compilation_notice import announce_compilation
        from diaggym_bench.output.progress import announce_progress

        announce_compilation()
        context.with_resource(announce_progress())


@command("list")
def list_() -> None:
    """Show the scenarios and the agents."""
    from diaggym_bench.commands.list import run

    run()


@command()
def solve(
    scenario: Scenario,
    changes: Changes = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the policy to a .png, .svg or .pdf.")] = None,
    queue: Annotated[
        int | None, whole_number_option("--queue", "Show the policy at this x as a decision tree.")
    ] = None,
) -> None:
    """Print the optimal gain, accuracies and policy."""
    from diaggym_bench.commands.solve import run

    run(scenario, changes or [], as_json, plot, queue)


@command()
def sweep(
    scenario: Scenario,
    vary: Annotated[
        list[str],
        Option(
            metavar="FIELD=A:B:N",
            help="Try N values from A to B; or list them, as FIELD=A,B,C. May be repeated for "
            "the same field.",
        ),
    ],
    changes: Changes = None,
    agents: Annotated[
        list[str] | None,
        list_option(
            "Heuristics to set beside the optimum: names, module:function, or all.",
            "seven; none for servers",
        ),
    ] = None,
    out: Annotated[Path, Option(help="Folder for sweep.csv and sweep.png.")] = Path("results"),
) -> None:
    """Vary one field, such as servers; compare the optimum with the heuristics."""
    from diaggym_bench.commands.sweep import run

    run(scenario, vary, changes or [], ",".join(agents) if agents else None, out)


@command()
def benchmark(
    scenarios: Annotated[
        list[str] | None,
        list_option("Names or files, with commas; all (the first nine); extended.", "FiveTests"),
    ] = None,
    agents: Annotated[
        list[str] | None,
        list_option(
            "Built-in names or module:function, with commas; all; plain (learners without aids).",
            "all",
        ),
    ] = None,
    track: Annotated[
        str | None,
        Option(
            help="The rules: standard (to compare methods), online, hidden or assisted.  "
            "[default: assisted]"
        ),
    ] = None,
    seeds: Annotated[
        list[str] | None,
        list_option("N for seeds 0 to N-1; or the seeds, as 100,101 or 100-104.", "3", "SEEDS"),
    ] = None,
    steps: Annotated[
        int | None,
        whole_number_option(
            "--steps", "Steps per run, such as 1e5.  [default: the track's budget]"
        ),
    ] = None,
    out: Annotated[Path, Option(help="Folder for the runs and the report.")] = Path("results"),
    jobs: Annotated[
        int | None,
        whole_number_option(
            "--jobs", "Worker processes; 0 runs in this one.  [default: all cores]", least=0
        ),
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    rerun: Annotated[bool, Option("--rerun", help="Do the stored runs again too.")] = False,
    compare: Compare = False,
    pairs: Pairs = False,
) -> None:
    """Train agents and score them against the optimum.

    The same command run again does only what is missing.
    """
    from diaggym_bench.commands.benchmark import run

    status = run(
        scenarios=scenarios or ["FiveTests"],
        agents=agents or ["all"],
        track=track,
        seeds=seeds or ["3"],
        steps=steps,
        out=out,
        jobs=jobs,
        cluster=cluster,
        rerun=rerun,
        compare=compare,
        pairs=pairs,
    )
    raise typer.Exit(status)


@command()
def report(
    folders: Annotated[list[Path], Argument(help="Folders that a benchmark wrote.")],
    out: Annotated[
        Path | None, Option(help="Folder for report.html and results.csv.  [default: the first]")
    ] = None,
    compare: Compare = False,
    pairs: Pairs = False,
    export: Annotated[
        list[str] | None,
        list_option(
            "Also write the ranking as md or tex, and each figure as pdf, svg or png.",
            "none",
            "FORMATS",
        ),
    ] = None,
) -> None:
    """Rebuild a report from stored runs, or merge several."""
    from diaggym_bench.commands.report import run

    run(folders, out or folders[0], compare, pairs, export or [])


@command()
def play(
    scenario: Scenario,
    changes: Changes = None,
    customers: Annotated[int, whole_number_option("--customers", "Customers in a game.")] = 30,
    seed: Annotated[
        int | None,
        whole_number_option("--seed", "Give every player the same arrivals and results.", least=0),
    ] = None,
    hide_belief: Annotated[
        bool, Option("--hide-belief", help="Show the results only, not the belief.")
    ] = False,
    blind: Annotated[
        bool, Option("--blind", help="Leave the optimum, and so the score, out of the page.")
    ] = False,
    out: Annotated[Path, Option(help="The page to write.")] = Path("play.html"),
    opening: Annotated[bool, Option("--open/--no-open", help="Open it in a browser.")] = True,
) -> None:
    """Write a page on which a person plays, and open it."""
    from diaggym_bench.commands.play import run
    from diaggym_bench.play.page import GameOptions

    options = GameOptions(customers, seed, hide_belief, blind)
    run(scenario, changes or [], options, out, opening)


@command()
def score(
    logs: Annotated[
        list[Path],
        Argument(help="CSV files with the columns x, k, p, further entries, action."),
    ],
    scenario: Annotated[str, Option(help="A scenario name, or a TOML or JSON file.")],
    changes: Changes = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the losses to a .png, .svg or .pdf.")] = None,
    rows: Annotated[
        str, Option(help="steps: a row for every step; events: one for each key press.")
    ] = "steps",
) -> None:
    """Score logs of decisions against the optimum.

    A log may have up to 5,000,000 rows and 500 MB.
    """
    from diaggym_bench.commands.score import run

    raise typer.Exit(run(logs, scenario, changes or [], as_json, plot, rows))


@command()
def paper(
    out: Annotated[Path, Option(help="Folder for the figures and the study.")] = Path("paper"),
    cases: Annotated[
        int, whole_number_option("--cases", "Random cases in the study.", most=10**8)
    ] = 20_000,
    full: Annotated[bool, Option("--full", help="Use the paper's 1,000,000 cases.")] = False,
    jobs: Annotated[
        int | None, whole_number_option("--jobs", "Processes to use.  [default: all cores]")
    ] = None,
) -> None:
    """Draw the paper's figures and run its numerical study."""
    from diaggym_bench.commands.paper import run

    run(out, 1_000_000 if full else cases, jobs)


@command()
def speed(
    only: Annotated[list[str] | None, list_option("The parts to measure.", _SPEED_PARTS)] = None,
    scenarios: Annotated[
        list[str] | None, list_option("Scenarios for the solvers.", "all,extended")
    ] = None,
    patience: Annotated[float, Option(min=0.1, help="Seconds that a peer may take.")] = 20.0,
    page: Annotated[
        Path | None, Option(help="Renew the tables of this copy of docs/performance.md.")
    ] = None,
) -> None:
    """Measure speed side by side with peers."""
    from diaggym_bench.commands.speed import run

    parts = ",".join(only or [_SPEED_PARTS])
    chosen = ",".join(scenarios or ["all,extended"])
    raise typer.Exit(run(parts, chosen, patience, page))


def main() -> None:
    """Run a command. A mistake gets one line on standard error."""
    gc.set_threshold(200_000)  # numba's imports make many objects and no garbage
    encoding.make_forgiving(sys.stdout, sys.stderr)
    try:
        status = _dispatch()
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = _BROKEN_PIPE
    except Exception as error:
        from diaggym.toolkit import printable

        if (cause := _cause_of_mistake(error)) is None:
            raise
        print(f"diaggym: {printable(' '.join(cause.split()))}", file=sys.stderr)
        status = getattr(error, "exit_code", 1)
    if status == _INTERRUPTED:
        resumes = sys.argv[1:2] in (["benchmark"], ["paper"])
        kept = " Finished work is kept; run it again to go on." if resumes else ""
        print(f"diaggym: stopped.{kept}", file=sys.stderr)
    atexit.register(gc.freeze)  # spares a last garbage collection of numba's objects
    sys.exit(status)


def _dispatch() -> int | None:
    """Run the command that `sys.argv` names, and return its exit status if it gives one."""
    try:
        return app(prog_name="diaggym", standalone_mode=False)
    except typer.Abort as abort:  # how typer passes on an EOFError, and older ones Ctrl-C too
        raise abort.__cause__ or KeyboardInterrupt from None


def _cause_of_mistake(error: Exception) -> str | None:
    """None for a fault of our own, whose traceback should show."""
    if hasattr(error, "format_message"):  # a usage error, whichever module typer keeps it in
        return error.format_message()
    from diaggym.toolkit import InputError

    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, InputError | OSError | ModuleNotFoundError | MemoryError | EOFError):
        return str(error) or type(error).__name__
    return None
