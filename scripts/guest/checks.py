"""What steps are made of."""

import os
import time
from collections.abc import Callable

# Seconds to wait for anything. Emulation on a busy machine is slow, so no check is about speed.
PATIENCE = float(os.environ.get("GUEST_PATIENCE", "600"))

# A function, or a `functools.partial` of one. Its name and its text arguments name the step.
Step = Callable[[], None]


class Failure(Exception):
    """The machine did not do what was expected."""


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise Failure(f"{what}: expected {expected!r}, found {found!r}")


def expect_in(what: str, text: str, part: str) -> None:
    if part not in text:
        raise Failure(f"{what}: expected {part!r} in {text!r}")


def wait_until(what: str, condition: Callable[[], object]) -> None:
    start = time.monotonic()
    while not condition():
        waited = time.monotonic() - start
        if waited > PATIENCE:
            raise Failure(f"gave up waiting until {what}")
        # Asking takes the machine's time from what is awaited.
        time.sleep(min(0.3 + waited / 3, 5))
