"""python3 -m guest FOLDER ARCHITECTURE PART[:WORDS] [--hold]: boots a machine and runs the steps of a part."""

import functools
import importlib
import sys
import time
import traceback
from pathlib import Path
from types import ModuleType

from .checks import Failure, Step
from .machine import Machine

LOGS = "journalctl --no-pager --lines=40 2>/dev/null || :; tail -n 20 /var/log/openvswitch/ovs-vswitchd.log 2>/dev/null"


def name_of(step: Step) -> str:
    if isinstance(step, functools.partial):
        return " ".join([name_of(step.func), *(argument for argument in step.args if isinstance(argument, str))])
    return step.__name__.replace("_", " ")


def run(machine: Machine, part: ModuleType, words: str, first_too: bool = True) -> bool:
    """Runs the steps whose names have these words. The first step sets the machine up for the others."""
    steps = part.steps(machine)
    chosen = [step for step in steps if words in name_of(step) or (first_too and step is steps[0])]
    passed = any(words in name_of(step) for step in steps)
    if not passed:
        print(f"No step has '{words}' in its name: {', '.join(map(name_of, steps))}", flush=True)
    for step in chosen if passed else []:
        start = time.monotonic()
        try:
            step()
            print(f"ok: {name_of(step)} ({time.monotonic() - start:.0f} s)", flush=True)
        except Failure as failure:
            print(f"FAILED: {name_of(step)}: {failure}", flush=True)
            passed = False
            if step is steps[0] or getattr(part, "STORY", False):
                break
    return passed


def hold(machine: Machine, part: ModuleType) -> None:
    """Keeps the machine, paused, for a person to look into."""
    while True:
        machine.pause(True)
        print("Type a command for the guest, or `:WORDS` to run those steps as their file is now.", flush=True)
        if not (line := sys.stdin.readline()):
            return
        machine.pause(False)
        try:
            if line.startswith(":"):
                run(machine, importlib.reload(part), line[1:].strip(), first_too=False)
            elif line.strip():
                print(machine.attempt(line)[1], flush=True)
        except Exception:
            traceback.print_exc()


def main(folder: str, architecture: str, selection: str, *flags: str) -> bool:
    name, _, words = selection.partition(":")
    part = importlib.import_module(f"{__package__}.parts.{name}")
    machine = Machine(Path(folder), architecture, part.HARDWARE)
    try:
        machine.start()
        if not (passed := run(machine, part, words)):
            print(f"{machine.attempt(LOGS)[1]}\nThe machine's console is in {folder}/console.log.", flush=True)
        if "--hold" in flags:
            hold(machine, part)
        return passed
    except ConnectionError as error:
        sys.exit(f"FAILED: {error}\n{Path(folder, 'qemu.log').read_text()}")
    finally:
        machine.stop()


sys.exit(not main(*sys.argv[1:]))
