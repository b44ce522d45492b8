"""The public surface as lines of text. `python -m tests.surface` adds today's to the stored one."""

import dataclasses
import inspect
from pathlib import Path

import typer

import bethejax as bj
from bethejax.cli.main import app

STORED = Path(__file__).with_name("released") / "surface.txt"


def surface():
    """Each name, member, argument and flag. An argument that may go by position has its place."""
    lines = set()
    for name in bj.__all__:
        value = getattr(bj, name)
        lines |= {name, *arguments(name, value)}
        for member in members(value) if inspect.isclass(value) else ():
            own = f"{name}.{member}"
            lines |= {own, *arguments(own, getattr(value, member, None))}
    for name, command in typer.main.get_command(app).commands.items():
        flags = [x for own in command.params for x in own.opts + own.secondary_opts if x[0] == "-"]
        lines |= {f"bethejax {name}", *(f"bethejax {name} {flag}" for flag in flags)}
    return lines


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bethejax")]
    names = {name for base in ours for name in vars(base)}
    names |= {x.name for x in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return {name for name in names if not name.startswith("_")}


def arguments(owner, function):
    if not callable(function) or not getattr(function, "__module__", "").startswith("bethejax"):
        return
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that takes anything
        return
    for place, parameter in enumerate(x for x in parameters if x.name != "self"):
        if parameter.name.startswith("_"):
            continue
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{owner}({place}: {parameter.name})"
        elif parameter.kind is parameter.KEYWORD_ONLY:
            yield f"{owner}({parameter.name}=)"


if __name__ == "__main__":
    lines = surface() | set(STORED.read_text().splitlines())
    STORED.write_text("".join(f"{line}\n" for line in sorted(lines)))
