"""The terminal under `top`: painting with rich, reading keys, and leaving it as it was found."""

import os
import re
import select
import signal
import sys
import termios
import tty
from contextlib import ExitStack, suppress
from typing import Self

from shmcache.cli._output import Failure, is_terminal, say
from shmcache.cli.top._view import Canvas, Line

_KEY = re.compile(r"\x1b[\[O][0-9;]*.|.", re.DOTALL)
_KEY_NAMES = {
    "\n": "enter",
    "\r": "enter",
    "\x1b": "escape",
    "\x7f": "backspace",
    **{
        f"\x1b{mode}{letter}": name
        for mode in "[O"
        for letter, name in zip("ABCD", ("up", "down", "right", "left"), strict=True)
    },
}
# Each of these ends or stops the process, so the terminal is given back first.
_LEAVING = (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)


class Painter:
    """Puts lines on stdout. Making one imports rich, which the other commands do without."""

    def __init__(self) -> None:
        try:
            from rich.console import Console
        except ModuleNotFoundError:
            raise Failure(
                "top needs rich; install it with `pip install 'shmcache[top]'`, "
                "or use `shmcache stats NAME --watch 1`"
            ) from None
        self.console = Console(force_terminal=is_terminal(sys.stdout))

    def canvas(self) -> Canvas:
        columns, rows = 80, 24
        if is_terminal(sys.stdout):
            # Asked each time: $COLUMNS, which rich prefers, does not follow the window.
            with suppress(OSError):
                size = os.get_terminal_size(sys.stdout.fileno())
                columns, rows = size.columns or columns, size.lines or rows
        self.console.size = (columns, rows)
        return Canvas(columns, rows, unicode=self.console.encoding.startswith("utf"))

    def print(self, lines: list[Line]) -> None:
        from rich.text import Text

        for line in lines:
            text = Text.assemble(*line)
            if self.console.is_terminal:
                self.console.print(text, soft_wrap=True)
            else:
                say(text.plain.rstrip())

    def fill_screen(self, lines: list[Line]) -> None:
        from rich.control import Control
        from rich.screen import Screen
        from rich.text import Text

        # A figure that is cut short should look it.
        text = Text("\n", no_wrap=True, overflow="ellipsis" if self.canvas().unicode else "crop")
        text = text.join(Text.assemble(*line) for line in lines)
        with self.console:  # One write, so that it does not flicker.
            self.console.control(Control.home())
            self.console.print(Screen(text), end="")


class Screen:
    """A context in which `top` has the whole terminal."""

    def __init__(self, painter: Painter) -> None:
        self._painter = painter
        self._keyboard = sys.stdin.fileno() if is_terminal(sys.stdin) else None
        self._terminal = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            # A signal only writes its number here, so it never interrupts a drawing.
            self._signals, writer = os.pipe()
            for end in (self._signals, writer):
                stack.callback(os.close, end)
                os.set_blocking(end, False)
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer))
            for number in (signal.SIGINT, signal.SIGWINCH, *_LEAVING):
                if signal.getsignal(number) != signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, lambda *_: None))
            stack.callback(self._give_back)
            self._take_over()
            self._undo = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _take_over(self) -> None:
        self._terminal.enter_context(self._painter.console.screen())
        if self._keyboard is not None:
            with suppress(termios.error):
                modes = termios.tcgetattr(self._keyboard)
                self._terminal.callback(termios.tcsetattr, self._keyboard, termios.TCSANOW, modes)
                tty.setcbreak(self._keyboard, termios.TCSANOW)

    def _give_back(self) -> None:
        with suppress(OSError, termios.error):  # The terminal may be gone.
            self._terminal.close()

    def draw(self, lines: list[Line], footer: str) -> None:
        room = self._painter.console.height - 1
        padded = (lines + [[]] * room)[:room]
        self._painter.fill_screen([*padded, [(footer, "dim")]])

    def wait(self, seconds: float) -> list[str]:
        """Waits that long at most, for a signal or for keys, and returns the keys."""
        sources = [fd for fd in (self._signals, self._keyboard) if fd is not None]
        ready, _, _ = select.select(sources, [], [], max(seconds, 0))
        if self._signals in ready:
            for number in os.read(self._signals, 64):
                if number == signal.SIGINT:
                    raise KeyboardInterrupt
                if number in _LEAVING:
                    self._submit_to(number)
        elif ready:
            typed = os.read(ready[0], 1024).decode("latin-1")
            if not typed:  # The terminal hung up.
                return ["q"]
            return [_KEY_NAMES.get(key, key) for key in _KEY.findall(typed)]
        return []

    def _submit_to(self, number: int) -> None:
        """Lets a signal do what it does by default. After Ctrl-Z, `fg` goes on from here."""
        self._give_back()
        handler = signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        signal.signal(number, handler)
        self._take_over()
