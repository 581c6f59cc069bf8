"""What the subcommands' parsers share: how one is declared, and the readers of its arguments."""

import argparse
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import NoReturn

from shmcache.cli._output import escape
from shmcache.units import parse_duration, parse_size

_MAX_SECONDS = 100 * 366 * 86_400
# No real argument holds a NUL.
_DASHES = "\0--"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(escape(message.replace(_DASHES, "--")))

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        """Like `parse_args`, which in older Pythons drops a `--` that is itself a value."""
        start = argv.index("--") + 1 if "--" in argv else len(argv)
        args = self.parse_args(
            [*argv[:start], *(_DASHES if a == "--" else a for a in argv[start:])]
        )
        for name, value in vars(args).items():
            setattr(args, name, _with_dashes(value))
        return args


def _with_dashes(value: object) -> object:
    if isinstance(value, list):
        return list(map(_with_dashes, value))
    return "--" if value == _DASHES else value


class Commands:
    """The subcommands of a parser."""

    def __init__(self, parser: Parser) -> None:
        self._subparsers = parser.add_subparsers(
            title="commands", metavar="COMMAND", required=True, prog=parser.prog
        )

    def add(
        self,
        command: str,
        run: Callable[[argparse.Namespace], None],
        summary: str,
        details: str = "",
        *,
        examples: tuple[str, ...] = (),
        takes_name: bool = True,
    ) -> argparse.ArgumentParser:
        """Adds a subcommand. Its first argument is a cache's name, unless `takes_name` is off."""
        lines = [f"  shmcache {command} {example}" for example in examples]
        parser = self._subparsers.add_parser(
            command,
            help=summary,
            description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}. {details}", 78),
            epilog="\n".join(["examples:", *lines]) if lines else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today would break when a similar option is added.
            allow_abbrev=False,
        )
        parser.set_defaults(run=run)
        add_directory(parser)
        if takes_name:
            parser.add_argument("name", metavar="NAME", help="the cache's name")
        return parser


def add_directory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--directory",
        type=_directory,
        metavar="DIR",
        default=argparse.SUPPRESS,  # Or a command's default would undo one given before it.
        help="where the caches are (default: $SHMCACHE_DIR, or else /dev/shm if it is usable)",
    )


def _directory(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("it is empty; give a path, or leave it out")
    return text


def size(text: str) -> int:
    """A number of bytes."""
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def duration(text: str) -> float:
    """A number of seconds, above zero."""
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not 0 < seconds <= _MAX_SECONDS:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be above zero and at most 100 years, such as 90s or 5m"
        )
    return seconds


def count(text: str) -> int:
    """A whole number, above zero."""
    try:
        number = int(text)
    except ValueError:
        number = 0
    if number < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    if number > sys.maxsize:
        raise argparse.ArgumentTypeError(f"{text!r} is too large")
    return number


def mode(text: str) -> int:
    """Permission bits, in octal as for chmod."""
    try:
        return int(text, 8)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an octal mode such as 660") from None


def account(text: str) -> int | str:
    """A user or a group, by number or by name."""
    return int(text) if text.isdecimal() else text
