"""Parse the command line, hand over to a command, and turn a user's mistake into one line."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence

from torch_moo import __version__
from torch_moo._errors import InputError, MissingExtraError
from torch_moo.cli import _demo, _fair, _predict, _run

# Each module's docstring is its help. It has `add_arguments(parser)` and `execute(args)`, and
# imports torch only inside `execute`.
_COMMANDS = {"demo": _demo, "fair": _fair, "run": _run, "predict": _predict}
_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
# torch and NumPy give some of theirs as a UserWarning.
_SAYS_DEPRECATED = re.compile(r"\b(is|are|was|be|been) deprecated\b", re.IGNORECASE)


def build_parser() -> argparse.ArgumentParser:
    # Abbreviations are off because a flag added later would break a script that used one.
    parser = argparse.ArgumentParser(
        prog="torch-moo",
        description="Trace the trade-off between several losses, such as accuracy and fairness.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torch-moo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        text = module.__doc__
        module.add_arguments(
            commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            _COMMANDS[args.command].execute(args)
    except BrokenPipeError:
        return 141
    except (InputError, MissingExtraError, OSError) as error:
        print(f"torch-moo: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torch-moo: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, category: type[Warning], *_: object) -> None:
    """Print one line, unless it is a library's deprecation notice, which users cannot act on.

    Filters would not do, since a library that is imported later can put its own ahead of them.
    Developers see such notices with ``python -W default -m torch_moo``.
    """
    deprecates = issubclass(category, _DEPRECATIONS) or _SAYS_DEPRECATED.search(str(message))
    if sys.warnoptions or not deprecates:
        print(f"warning: {message}", file=sys.stderr)
