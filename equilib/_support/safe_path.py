"""Under `python -m equilib`, importing this takes the current folder off the path, as -P would.

`__main__.py` is too late for that: by then the package has imported numpy and all that it needs.
"""

import sys


def _is_the_command() -> bool:
    """While Python looks for the module that follows -m, argv holds "-m" in its place."""
    if getattr(sys, "argv", [])[:1] != ["-m"] or len(sys.argv) > len(sys.orig_argv):
        return False
    word = sys.orig_argv[-len(sys.argv)]
    return (word.partition("m")[2] if word.startswith("-") else word) == "equilib"


if _is_the_command() and not sys.flags.safe_path:
    del sys.path[0]
