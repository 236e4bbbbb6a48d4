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
    help="A reinforcement-learning benchmark whose optimum is known.\n\n"
    "A server tests each customer before it declares them positive or negative, while others wait "
    "in a queue. A scenario is one such task. A policy's gain is its long-run reward per unit of "
    "time, and its score is 1 if that gain is optimal and 0 if it equals that of never testing.\n\n"
    "To begin, try: diaggym solve FiveTests",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


command = functools.partial(app.command, cls=Command)

# Exit statuses, as a shell reports SIGINT and SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141

_SPEED_PARTS = "environments,recording,solvers,richer,populations,growth,startup,waits"
_SCENARIO_HELP = "A scenario from `diaggym list`, or a TOML or JSON file of your own."
Scenario = Annotated[str, Argument(help=_SCENARIO_HELP)]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="FIELD=VALUE",
        help="Change a parameter of the scenario, as in base_rate=0.3. May be repeated.",
    ),
]
Compare = Annotated[
    bool,
    Option(
        "--compare",
        help="Rank the leaderboard's published runs beside yours, where they have the same track, "
        "scenario and number of steps.",
    ),
]
Pairs = Annotated[
    bool,
    Option("--pairs", help="For each agent, print the next one that it beats with 95% confidence."),
]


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
        from diaggym_bench.output.progress import announce_progress

        context.with_resource(announce_progress())


@command("list")
def list_() -> None:
    """List the built-in scenarios, populations, tracks and agents."""
    from diaggym_bench.commands.list import run

    run()


@command()
def solve(
    scenario: Scenario,
    changes: Changes = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the policy to a .png, .svg or .pdf file.")
    ] = None,
    queue: Annotated[
        int | None,
        whole_number_option(
            "--queue", "Show the policy as a decision tree, for N customers present."
        ),
    ] = None,
) -> None:
    """Compute a scenario's optimal policy, and print it.

    Its gain (long-run reward per unit of time), accuracies and mean queue are printed too.
    """
    from diaggym_bench.commands.solve import run

    run(scenario, changes or [], as_json, plot, queue)


@command()
def sweep(
    scenario: Annotated[
        str,
        Argument(help="A scenario or a population from `diaggym list`, or a file of your own."),
    ],
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="FIELD=A:B:N",
            help="The parameter to vary, and N values from A to B, as in utilization=0.1:0.9:5. "
            "Or list the values, as in servers=1,2,3. Repeat it to add values of the same "
            "parameter. A population takes none.",
        ),
    ] = None,
    changes: Changes = None,
    agents: Annotated[
        list[str] | None,
        list_option(
            "Heuristics to compare with the optimum, separated by commas: names from `diaggym "
            "list`, module:function for your own, a saved agent's .npz file, or all. A built-in "
            "one is tuned for each model, unless you fix its parameters, as in cutoff:m=3.",
            "seven built-in ones, three for a population, or none if servers is varied",
        ),
    ] = None,
    models: Annotated[
        int | None,
        whole_number_option(
            "--models", "How many models to draw from a population.  [default: 1000]", most=10**5
        ),
    ] = None,
    seed: Annotated[
        int | None,
        whole_number_option("--seed", "The seed of those models.  [default: 0]", least=0),
    ] = None,
    out: Annotated[Path, Option(help="Folder for sweep.csv and sweep.png.")] = Path("results"),
) -> None:
    """Compare heuristics with the optimum over many models.

    For a scenario, --vary gives the values of one parameter. For a population, in which parameters
    are ranges, the models are drawn at random. --set gives a range, as in
    utilization="{low=0.6,high=0.95}".
    """
    from diaggym_bench.commands.sweep import run

    listing = ",".join(agents) if agents else None
    run(scenario, vary or [], changes or [], listing, out, models, seed)


@command()
def benchmark(
    scenarios: Annotated[
        list[str] | None,
        list_option(
            "Scenario names or files, separated by commas. `all` stands for the first nine in "
            "`diaggym list`, and `extended` for the other six. The unseen track takes populations.",
            "FiveTests, or Table1 on unseen",
        ),
    ] = None,
    agents: Annotated[
        list[str] | None,
        list_option(
            "Names from `diaggym list`, or module:function for your own, separated by commas. "
            "`all` stands for the heuristics and the track's learners, which have aids (help "
            "designed for DiagGym), and `plain` for the same learners without aids.",
            "all",
        ),
    ] = None,
    track: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The rules for training and scoring: standard, online, hidden, unseen, offline "
            "or assisted. `diaggym list` describes them. Use standard to compare learning "
            "methods.  [default: assisted]",
        ),
    ] = None,
    seeds: Annotated[
        list[str] | None,
        list_option(
            "A number N runs seeds 0 to N-1. Or list the seeds, as in 100,101 or 100-104.",
            "3",
            "SEEDS",
        ),
    ] = None,
    steps: Annotated[
        int | None,
        whole_number_option(
            "--steps",
            "The steps that each run may take, such as 1e5. On the offline track, the size of its "
            "log.  [default: the track's]",
        ),
    ] = None,
    out: Annotated[Path, Option(help="Folder for the runs and the report.")] = Path("results"),
    jobs: Annotated[
        int | None,
        whole_number_option(
            "--jobs",
            "Worker processes, each of which does one run at a time. 0 uses none, which suits a "
            "debugger.  [default: one for each core]",
            least=0,
        ),
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    rerun: Annotated[
        bool, Option("--rerun", help="Repeat the runs that --out already holds.")
    ] = False,
    compare: Compare = False,
    pairs: Pairs = False,
) -> None:
    """Train agents and score them against the optimum.

    A run is one agent on one scenario with one seed. Each is stored in --out as it finishes, so
    repeating the command does only the runs that are missing. It prints a ranking, and writes
    results.csv and report.html.
    """
    from diaggym_bench.commands.benchmark import run

    status = run(
        scenarios=scenarios or [],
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
    folders: Annotated[list[Path], Argument(help="The --out folders of `diaggym benchmark`.")],
    out: Annotated[
        Path | None,
        Option(help="Folder for report.html and results.csv.  [default: the first folder]"),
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
    """Write one report of the runs in one or more folders."""
    from diaggym_bench.commands.report import run

    run(folders, out or folders[0], compare, pairs, export or [])


@command()
def play(
    scenario: Scenario,
    changes: Changes = None,
    customers: Annotated[int, whole_number_option("--customers", "Customers in a game.")] = 30,
    seed: Annotated[
        int | None,
        whole_number_option(
            "--seed", "Give every player the same arrivals and test results.", least=0
        ),
    ] = None,
    hide_belief: Annotated[
        bool,
        Option(
            "--hide-belief",
            help="Show the test results, but not the probability that the customer is positive.",
        ),
    ] = False,
    blind: Annotated[
        bool,
        Option(
            "--blind", help="Keep the optimal policy out of the page, which then shows no score."
        ),
    ] = False,
    out: Annotated[Path, Option(help="The HTML file to write.")] = Path("play.html"),
    opening: Annotated[bool, Option("--open/--no-open", help="Open it in a browser.")] = True,
) -> None:
    """Play a scenario yourself, in a browser."""
    from diaggym_bench.commands.play import run
    from diaggym_bench.play.page import GameOptions

    options = GameOptions(customers, seed, hide_belief, blind)
    run(scenario, changes or [], options, out, opening)


@command()
def score(
    logs: Annotated[
        list[Path],
        Argument(
            help="CSV files with the columns x (customers present), k (tests done), p (belief), "
            "any further entries of the observation, and action."
        ),
    ],
    scenario: Annotated[str, Option(metavar="NAME", help=_SCENARIO_HELP)],
    changes: Changes = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Draw the reward lost to mistakes, to a .png, .svg or .pdf file."
        ),
    ] = None,
    rows: Annotated[
        str,
        Option(
            metavar="KIND",
            help="`steps` if the log has a row for every step, or `events` if it has one for "
            "each key press or change of state.",
        ),
    ] = "steps",
) -> None:
    """Score logged decisions against the optimum.

    A log may have up to 5,000,000 rows and 500 MB.
    """
    from diaggym_bench.commands.score import run

    raise typer.Exit(run(logs, scenario, changes or [], as_json, plot, rows))


@command()
def paper(
    out: Annotated[Path, Option(help="Folder for the figures and the study.")] = Path("paper"),
    cases: Annotated[
        int, whole_number_option("--cases", "How many random models the study solves.", most=10**8)
    ] = 20_000,
    full: Annotated[bool, Option("--full", help="Use the paper's 1,000,000 cases.")] = False,
    jobs: Annotated[
        int | None, whole_number_option("--jobs", "Processes to use.  [default: all cores]")
    ] = None,
) -> None:
    """Reproduce the paper that the model comes from.

    It draws the figures of Alizamir, de Véricourt and Sun (2013), doi:10.1287/mnsc.1120.1576,
    compares their numbers with ours, and repeats their numerical study.
    """
    from diaggym_bench.commands.paper import run

    run(out, 1_000_000 if full else cases, jobs)


@command()
def speed(
    only: Annotated[list[str] | None, list_option("The parts to measure.", _SPEED_PARTS)] = None,
    scenarios: Annotated[
        list[str] | None, list_option("Scenarios for the solvers.", "all,extended")
    ] = None,
    patience: Annotated[
        float, Option(min=0.1, help="Seconds that another solver may take.")
    ] = 20.0,
    page: Annotated[
        Path | None, Option(help="Renew the tables of this copy of docs/performance.md.")
    ] = None,
) -> None:
    """Measure DiagGym's speed, beside CartPole and general MDP solvers such as Storm."""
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
