"""The earlier import paths of modules, and where each leads now."""

from importlib.machinery import ModuleSpec

OLD_PATHS = {
    "diaggym_bench.terminal": "diaggym_bench.output.console",
    "diaggym_bench.encoding": "diaggym_bench.output.encoding",
    "diaggym_bench.files": "diaggym_bench.output.files",
    "diaggym_bench.commands.compiling": "diaggym_bench.output.compilation_notice",
    "diaggym_bench.commands.watching": "diaggym_bench.output.progress",
    "diaggym_bench.commands.arguments": "diaggym_bench.arguments",
    "diaggym_bench.runs.runner": "diaggym_bench.benchmark",
    "diaggym_bench.runs.tracks": "diaggym_bench.tracks",
    "diaggym_bench.commands.benchmarking": "diaggym_bench.commands.benchmark",
    "diaggym_bench.commands.listing": "diaggym_bench.commands.list",
    "diaggym_bench.commands.playing": "diaggym_bench.commands.play",
    "diaggym_bench.commands.reproducing": "diaggym_bench.commands.paper",
    "diaggym_bench.commands.scoring": "diaggym_bench.commands.score",
    "diaggym_bench.commands.solving": "diaggym_bench.commands.solve",
    "diaggym_bench.commands.sweeping": "diaggym_bench.commands.sweep",
    "diaggym_bench.commands.timing": "diaggym_bench.commands.speed",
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
