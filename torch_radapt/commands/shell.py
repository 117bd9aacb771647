"""Arguments in, and short messages and exit codes out."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from ..errors import InputError, SolveError, require_known
from ..problems.formulas import constant_value

Arguments = Sequence[str] | None


def new_parser(command: str, description: str | None) -> ArgumentParser:
    return ArgumentParser(prog=f"python -m torch_radapt.{command}", description=description, exit_on_error=False)


def parse(parser: ArgumentParser, arguments: Arguments, defaults: bool = True) -> Any:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    flags = [
        word.partition("=")[0] for word in arguments if word.startswith("--") and not word.startswith("--trainer.")
    ]
    require_known("flag", flags, [flag for action in parser._actions for flag in action.option_strings])
    try:
        return parser.parse_args(arguments, defaults=defaults)
    except ArgumentError as error:
        raise InputError(f"{' '.join(str(error).split())[:200]}; see --help") from None


def assignments(words: Sequence[str] | None) -> dict[str, float]:
    """`--at a=1 b=pi/2` as numbers."""
    values: dict[str, float] = {}
    for word in words or ():
        name, _, value = word.partition("=")
        if not value or name in values:
            raise InputError(f"--at takes each parameter once, as name=value without spaces, not '{word[:40]}'")
        if re.fullmatch(r"[-+\d]+,[-+\deE]+", value):
            raise InputError(f"--at {word}: give one value, and write decimals with a point")
        values[name] = constant_value(value, f"--at {name}")
    return values


def guarded(command: Callable[[Arguments], None], arguments: Arguments) -> int:
    """Run a command. Returns 0; 2 for bad input; 1 for a failed computation; 130 when interrupted."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            command(arguments)
        except BrokenPipeError:  # as in `| head`; Python would complain again when it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, OSError) as error:
            return _fail(error, 2)
        except SolveError as error:
            return _fail(error, 1)
        except (MemoryError, RuntimeError) as error:
            # Torch raises a plain RuntimeError on the CPU, and a subclass of it on a GPU.
            if not isinstance(error, MemoryError) and not re.search(
                "out of memory|allocate memory|not enough memory|bad_alloc", str(error)
            ):
                raise
            return _fail("out of memory: use fewer elements, a lower degree, or a smaller training.batch_size", 1)
        except KeyboardInterrupt as error:
            return _fail(f"interrupted{'; ' * bool(error.args)}{error}", 130)
    return 0


def _fail(message: object, code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return code
