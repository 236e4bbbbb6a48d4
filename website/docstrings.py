"""A Griffe extension that reads our docstrings as `help` shows them."""

import re

import griffe


class Examples(griffe.Extension):
    """Griffe shows doctests as code only under "Examples:", and ours stand under "Example:"."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^Example:$", "Examples:", obj.docstring.value, flags=re.M
            )
