"""Run a command, and make sure that neither it nor its children outlive the process that owns it.

The guard is a separate process, because an owner that gets SIGKILL cannot clean up. Usage:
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
    """Run `command` until it ends, the process `owner` ends, or the guard is signalled.

    Then kill the command's process group, and remove the regions in /dev/shm whose names start
    with `shared_memory`, unless that is empty. Return the command's exit status, or 128 plus the
    number of the signal that ended it.
    """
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
