"""Say so when numba has to compile, which explains a slow first run."""

from numba.core import event

from diaggym_bench.output.console import note


class _Announcer(event.Listener):
    """Prints its notice at the first compilation only."""

    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            note("First run: compiling the numerical kernels, which takes some seconds.")

    def on_end(self, _: object) -> None:
        pass


def announce_compilation() -> None:
    event.register("numba:compile", _Announcer())
