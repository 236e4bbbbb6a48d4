"""The earlier import paths of modules, and where each leads now."""

from importlib.machinery import ModuleSpec

OLD_PATHS = {
    "diaggym_bench.terminal": "diaggym_bench.output.console",
    "diaggym_bench.encoding": "diaggym_bench.output.encoding",
    "diaggym_bench.files": "diaggym_bench.output.files",
    "diaggym_bench.commands.compiling": "diaggym.base.compiler",
    "diaggym_bench.output.compilation_notice": "diaggym.base.compiler",
    "diaggym_bench.commands.watching": "diaggym_bench.output.progress",
    "diaggym_bench.commands.arguments": "diaggym_bench.option_values",
    "diaggym_bench.runs.runner": "diaggym_bench.benchmark",
    "diaggym_bench.runs.tracks": "diaggym_bench.tracks",
    "diaggym_bench.runs.cluster": "diaggym_bench.runs.workers.cluster",
    "diaggym_bench.runs.diagnosis": "diaggym_bench.runs.mistakes",
    "diaggym_bench.runs.doubts": "diaggym_bench.runs.run_warnings",
    "diaggym_bench.runs.executors": "diaggym_bench.runs.workers.local",
    "diaggym_bench.runs.fingerprints": "diaggym_bench.runs.packaging.fingerprints",
    "diaggym_bench.runs.last_steps": "diaggym_bench.runs.metering.last_steps",
    "diaggym_bench.runs.ledger": "diaggym_bench.runs.metering.counters",
    "diaggym_bench.runs.make_env": "diaggym_bench.runs.metering.make_env",
    "diaggym_bench.runs.online": "diaggym_bench.runs.online_score",
    "diaggym_bench.runs.processes": "diaggym_bench.runs.workers.processes",
    "diaggym_bench.runs.recording": "diaggym_bench.runs.metering.trajectory",
    "diaggym_bench.runs.sending": "diaggym_bench.runs.packaging",
    "diaggym_bench.runs.sending.module_state": "diaggym_bench.runs.packaging.module_state",
    "diaggym_bench.runs.sending.parcel": "diaggym_bench.runs.packaging.bundle",
    "diaggym_bench.runs.sending.sources": "diaggym_bench.runs.packaging.sources",
    "diaggym_bench.runs.task": "diaggym_bench.runs.spec",
    "diaggym_bench.runs.worker": "diaggym_bench.runs.workers.main",
    "diaggym_bench.commands.benchmarking": "diaggym_bench.commands.benchmark",
    "diaggym_bench.commands.listing": "diaggym_bench.commands.list",
    "diaggym_bench.commands.playing": "diaggym_bench.commands.play",
    "diaggym_bench.commands.reproducing": "diaggym_bench.commands.paper",
    "diaggym_bench.commands.scoring": "diaggym_bench.commands.score",
    "diaggym_bench.commands.solving": "diaggym_bench.commands.solve",
    "diaggym_bench.commands.sweeping": "diaggym_bench.commands.sweep",
    "diaggym_bench.commands.timing": "diaggym_bench.commands.speed",
    "diaggym_bench.leaderboard.published": "diaggym_bench.leaderboard.publishing",
    "diaggym_bench.speed.page": "diaggym_bench.speed.markdown_tables",
    "diaggym_bench.plots": "diaggym.plots.drawing",
    "diaggym_bench.views": "diaggym.plots.shown_states",
    "diaggym_bench.protocol": "diaggym.plots.protocol",
    "diaggym_bench.protocol_plot": "diaggym.plots.protocol_tree",
}


class OldPathFinder:
    """As `alias_modules`, but `diaggym` is not imported before an old path is."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in OLD_PATHS:
            return None
        from diaggym.toolkit import Aliases

        return Aliases(OLD_PATHS).find_spec(name)
