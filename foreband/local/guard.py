"""Runs a command, and sees to it that the command and its children do not outlive their owner.

It is a process of its own, because an owner that gets SIGKILL cannot clean up. Usage:
`guard.py OWNER_PID SHARED_MEMORY_PREFIX COMMAND...`. It prints the command's process id,
sends the command's output to stderr, and exits when the command does.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path


def guard(owner: int, shared_memory: str, command: list[str]) -> int:
    signalled: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _frame: signalled.append(number))
    child = subprocess.Popen(command, stdout=sys.stderr, process_group=0)
    try:
        print(child.pid, flush=True)
        while child.poll() is None and os.getppid() == owner and not signalled:
            time.sleep(0.05)
    finally:
        with suppress(ProcessLookupError, PermissionError):  # the group may be empty by now
            os.killpg(child.pid, signal.SIGKILL)
        status = child.wait()
        if shared_memory:
            for region in Path("/dev/shm").glob(f"{shared_memory}*"):
                region.unlink(missing_ok=True)
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(guard(int(sys.argv[1]), sys.argv[2], sys.argv[3:]))
