"""Kinds of command-line option. Nothing here imports the library before it has to."""

import math
from typing import Any

import typer
from typer import Option
from typer.core import TyperCommand
from typer.models import OptionInfo


class Command(TyperCommand):
    """Refuses an option that is given twice, unless its values add up."""

    # The class of `ctx` is click's or typer's own, by the version of typer.
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(args=list(args))[2]
        for option in given:
            takes_one = not (option.multiple or getattr(option, "is_flag", False))
            if takes_one and given.count(option) > 1:
                ctx.fail(f"{option.opts[0]} is given more than once, but takes one value")
        return super().parse_args(ctx, args)


def list_option(explanation: str, default: str, metavar: str = "NAMES") -> OptionInfo:
    """An option for items with commas between them, which may be repeated."""
    return Option(metavar=metavar, help=f"{explanation} May be repeated.  [default: {default}]")


def whole_number_option(
    name: str, explanation: str, least: int = 1, most: float = math.inf
) -> OptionInfo:
    """An option for a whole number, which may be written 100000, 100_000 or 1e5."""

    def parse(text: str | int) -> int:
        from diaggym.toolkit import InputError, whole_number

        try:
            number = whole_number("it", text, least)
        except InputError as error:
            raise typer.BadParameter(str(error)) from None
        if number > most:
            raise typer.BadParameter(f"it must be at most {most:,}, not {text}")
        return number

    return Option(name, parser=parse, metavar="N", help=explanation)
