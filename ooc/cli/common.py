"""The frame of every command: common flags, --config, signals, and errors turned into exit statuses.

A command builds a parser with `command_parser`, and its `main(argv)` returns `run_command(parser, action, argv)`.
`action(args, console)` imports what it needs, does the work and prints through the console.
"""

from __future__ import annotations

import _thread
import argparse
import contextlib
import io
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from ooc import __version__
from ooc.runtime import compiling_shown, ensure_kernel_cache, limit_blas_threads
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.console import Console, OutputClosed
from ooc_ingest.base.errors import OocError, UsageError
from ooc_ingest.base.option import COUNT, Number, Option, flag_of
from ooc_ingest.base.sizes import parse_size
from ooc_ingest.base.system import STOPPING_SIGNALS, default_memory, default_threads

Action = Callable[[argparse.Namespace, Console], int | None]

_USUAL_FLAGS = {
    "ooc-ingest": "--output --label --ignore --key --sync --append --memory",
    "ooc-train": "--output --update --metric --min-score --report --memory",
    "ooc-predict": "--output --keep --top --precision --memory",
    "ooc-eval": "--precision --json",
    "ooc-inspect": "--weights --json",
}


class CommandParser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse's own takes -1e-05 for a flag

    def error(self, message: str) -> NoReturn:
        message = re.sub("^argument (\\S+): can't", r"\1 can't", message)
        raise UsageError(f"{message.rstrip('.')}. See {self.prog} --help.")

    def reject(self, unknown: Sequence[str]) -> NoReturn:
        """Refuse words that are no argument, and name the flag that the first of them resembles."""
        import difflib

        flags = [flag[2:] for flag in self._option_string_actions if flag.startswith("--")]
        typed = unknown[0].partition("=")[0].lstrip("-") if unknown[0].startswith("-") else ""
        close = difflib.get_close_matches(typed, flags, n=1, cutoff=0.7)
        found = f"unrecognized arguments: {' '.join(unknown)}"
        if close:
            raise UsageError(f"{found}. Did you mean --{close[0]}?")
        self.error(found)

    def format_help(self) -> str:
        """The arguments and the usual flags come first, and the flags of every command last."""
        first = self._positionals
        first.title = "what most runs need"
        usual = [self._option_string_actions.get(flag) for flag in _USUAL_FLAGS.get(self.prog, "").split()]
        for group in self._action_groups:
            group._group_actions[:] = [action for action in group._group_actions if action not in usual]
        first._group_actions += [action for action in usual if action is not None]
        self._action_groups.sort(key=lambda group: group.title == "every command")
        return super().format_help()


def command_parser(command: str, usage: str, description: str, epilog: str = "") -> CommandParser:
    """A parser for ooc-`command` with the common flags. `usage` is like "STORE -o MODEL"."""
    parser = CommandParser(
        prog=f"ooc-{command}",
        usage=f"%(prog)s {usage} [options]",
        description=description,
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new flag would break scripts that shortened an old one
        add_help=False,
    )
    add = parser.add_argument_group("every command").add_argument
    add(
        "--memory",
        type=size,
        metavar="SIZE",
        help="cap on peak resident memory, like 512MB or 2G (default: a quarter of the machine's, at least 512MB)",
    )
    add("--threads", type=positive_int, metavar="N", help="threads to use (default: the cores available)")
    add("--quiet", action="store_true", help="no progress or notes; warnings and errors still show")
    add("--json", action="store_true", help="print the result as JSON")
    add("--config", metavar="FILE.toml", help=f"take settings from the file's [{command}] table; flags win")
    add("--version", action="version", version=f"%(prog)s {__version__}", help="print the version")
    add("-h", "--help", action="help", help="print this help")
    return parser


def size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _converter(number: Number) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError, OverflowError):
            if number.holds(value := number.kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"can't be {text!r}. Give {number.wanted}")

    return convert


positive_int = _converter(COUNT)


def add_options(parser: CommandParser, options: dict[str, Option]) -> None:
    """Add a flag for each option. One that isn't given parses as None."""
    groups: dict[Any, Any] = {}
    for name, declared in options.items():
        if declared.group not in groups:
            groups[declared.group] = parser.add_argument_group(declared.group)
        if declared.rivals and (declared.rivals,) not in groups:
            groups[declared.rivals,] = groups[declared.group].add_mutually_exclusive_group()
        how: dict[str, Any] = {"action": "store_true"}
        if declared.default is not False:
            how = {"action": "append" if declared.repeats else "store", "metavar": declared.metavar}
            how |= {"choices": declared.allowed, "type": declared.number and _converter(declared.number)}
        group, text = (
            groups[(declared.rivals,) if declared.rivals else declared.group],
            declared.help.replace("%", "%%"),
        )
        group.add_argument(flag_of(name), default=None, help=text + "; repeats" * declared.repeats, **how)


def given(args: argparse.Namespace, options: dict[str, Option]) -> dict[str, Any]:
    """The options that were given, and the budget and threads, as the API's arguments."""
    flags = {name: value for name in options if (value := getattr(args, name)) is not None}
    return flags | {"memory": Budget(args.memory), "threads": args.threads}


def parse_arguments(parser: CommandParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Each argument comes from the command line, else from --config, else from its default."""
    words = sys.argv[1:] if argv is None else [os.fspath(word) for word in argv]
    actions = [action for action in parser._actions if action.dest not in ("help", "version")]
    required = [action for action in actions if action.required]
    for action in required:
        action.required = False  # the file may hold it
    parse = parser.parse_known_args if "--" in words else parser.parse_known_intermixed_args
    unset = argparse.Namespace(**{action.dest: None for action in actions})
    parsed, unknown = parse(words, unset)
    if unknown:
        parser.reject(unknown)
    values = {name: value for name, value in vars(parsed).items() if value not in (None, [])}
    if "config" in values:
        from ooc.cli.config import read_settings

        settings = read_settings(values["config"], parser.prog.removeprefix("ooc-"), actions)
        for group in parser._mutually_exclusive_groups:
            rivals = [action.dest for action in group._group_actions]
            if any(name in values for name in rivals):
                settings = {name: value for name, value in settings.items() if name not in rivals}
            elif sum(bool(settings.get(name)) for name in rivals) > 1:
                raise UsageError(f"{values['config']}: set only one of {', '.join(rivals).replace('_', '-')}.")
        values = settings | values
    missing = [action for action in required if values.get(action.dest) in (None, [])]
    if missing:
        names = [" ".join([*action.option_strings[:1], str(action.metavar or action.dest)]) for action in missing]
        parser.error(f"missing {' and '.join(names)}")
    return argparse.Namespace(**{action.dest: action.default for action in actions} | values)


def run_command(parser: CommandParser, action: Action, argv: Sequence[str] | None, compiles: bool = True) -> int:
    """Run a command and return its exit status. `args.memory` (bytes) and `args.threads` are always set."""
    console = Console(parser.prog)
    signals: list[int] = []
    limit_blas_threads()
    if argv is None and sys.platform == "win32" and isinstance(sys.stderr, io.TextIOWrapper):
        sys.stderr.reconfigure(encoding="utf-8", errors="backslashreplace")  # as results are, which may share its log
    try:
        with _interruptible(signals):
            try:
                args = parse_arguments(parser, argv)
            except SystemExit:  # after --help or --version
                console.write(b"")
                return 0
            console.quiet, console.as_json = args.quiet, args.json
            _fill_machine_defaults(args)
            ensure_kernel_cache()
            with compiling_shown(console) if compiles else contextlib.nullcontext():
                return action(args, console) or 0
    except OutputClosed:
        return 0
    except (Exception, KeyboardInterrupt) as error:
        # An interrupt that lands inside an import or a compiled call comes out as some other exception.
        if signals or isinstance(error, KeyboardInterrupt):
            return 128 + (signals[0] if signals else signal.SIGINT)
        if not isinstance(error, OocError | OSError | MemoryError):
            raise
        console.error(_explanation(error))
        return error.exit_status if isinstance(error, OocError) else 1
    finally:
        console.clear()


def _fill_machine_defaults(args: argparse.Namespace) -> None:
    if args.memory is None:
        args.memory = default_memory(getattr(args, "workers", None) or 0)
    if args.threads is None:
        args.threads = default_threads()


def _explanation(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the system has no more memory to give. Lower --memory to what is really free."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


@contextlib.contextmanager
def _interruptible(received: list[int]) -> Iterator[None]:
    """Make SIGTERM, SIGHUP and Ctrl-Break unwind the stack as Ctrl-C does, and note which signals came."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    in_hook = False

    def send_again() -> None:
        time.sleep(0.02)
        while in_hook:  # on a busy machine; raised there, it would be dropped for good
            time.sleep(0.02)
        _thread.interrupt_main(signal.Signals(received[0]))

    def retry_if_swallowed(unraisable: Any) -> None:
        # Python drops an exception raised in a destructor or a C callback, and LLVM runs many of both.
        nonlocal in_hook
        if received and issubclass(unraisable.exc_type, KeyboardInterrupt):
            in_hook = True
            threading.Thread(target=send_again, daemon=True).start()
            in_hook = False
        elif not received:
            old_hook(unraisable)

    wanted = [number for number in STOPPING_SIGNALS if signal.getsignal(number) not in (signal.SIG_IGN, None)]  # nohup
    old_handlers = {number: signal.signal(number, interrupt) for number in wanted}
    old_hook, sys.unraisablehook = sys.unraisablehook, retry_if_swallowed
    try:
        yield
    finally:
        sys.unraisablehook = old_hook
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
