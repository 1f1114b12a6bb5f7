"""The ``gpuproj`` command. Each subcommand is one module that parses flags, calls the library and prints."""

import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import torch
import typer

import gpuproj
from gpuproj.cli import bench, demo, doctor, planning, project, search

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (demo.demo, project.project, search.search, planning.plan, planning.audit, bench.bench, doctor.doctor):
    app.command()(command)

MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError, torch.OutOfMemoryError)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Project vectors to fewer dimensions while keeping their distances."""
    if version or context.invoked_subcommand is None:
        print(f"gpuproj {gpuproj.__version__}" if version else context.get_help())
        raise typer.Exit


def _report(kind: str, message: object) -> None:
    print(f"gpuproj: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Run one command. A user's mistake is one line on standard error; GPUPROJ_TRACEBACK=1 shows where it arose."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            return app(list(arguments), prog_name="gpuproj", standalone_mode=False) or 0
        except Exception as error:
            usage: Any = getattr(error, "format_message", None)  # typer's own errors, whichever click it uses
            if os.environ.get("GPUPROJ_TRACEBACK") or not (usage or isinstance(error, MISTAKES)):
                raise
            _report("error", usage() if usage else re.sub(r"^\[Errno \d+\] ", "", str(error)) or type(error).__name__)
            return 2 if usage else 1


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):  # unwind as for Ctrl-C, so that unfinished files are removed
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:  # not under nohup
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]  # for terminals that cannot show × or →
    gc.freeze()  # or each full collection, and the exit, would walk all that torch imported
    sys.exit(run(sys.argv[1:]))
