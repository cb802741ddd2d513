"""A process that imports Foreband and loads its kernels once, and then forks on request.

Usage: `python -m tests.fork_server MODULE...`. Requests and answers are lines of JSON on stdin and
stdout. When stdin closes, the server kills what it has started. `tests/processes.py` is the client.
"""

import atexit
import gc
import json
import os
import runpy
import signal
import sys
from contextlib import suppress
from importlib import import_module

_APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


def preload(modules):
    """Import the modules and load every kernel, so that no child has to."""
    gc.disable()
    for module in modules:
        import_module(module)
    import_module("foreband.stream.trial").compile_kernels()
    gc.freeze()  # or each child's collector would touch, and so copy, every page
    gc.enable()


def serve(requests, answers):
    """Answer requests until there are no more. In a child, return the request that made it."""
    children = set()
    for request in map(json.loads, requests):
        if "poll" in request:
            answer = _status(request["poll"])
            if answer is not None:
                children.remove(request["poll"])
        elif answer := os.fork():
            # Both sides set the group, so that it exists whichever of them runs first.
            with suppress(PermissionError, ProcessLookupError):
                os.setpgid(answer, answer)
            children.add(answer)
        else:
            os.setpgid(0, 0)
            return request
        print(json.dumps(answer), file=answers, flush=True)
    for child in children:
        _kill_group(child)
    return None


def become(arguments, folder, environment, streams):
    """Do what `python ARGUMENTS` would. They begin with `-m MODULE` or `-c SCRIPT`."""
    for number, path in enumerate(streams):
        opened = os.open(path, _APPEND if number else os.O_RDONLY, 0o666)
        os.dup2(opened, number)
        os.close(opened)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    flag, program, *rest = arguments
    sys.argv = [flag, *rest]
    if flag == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(compile(program, "<string>", "exec"), {"__name__": "__main__"})


def _status(child):
    """Return the exit status of a child, or None while it runs. Its own children end with it."""
    ended, status = os.waitpid(child, os.WNOHANG)
    if not ended:
        return None
    _kill_group(child)
    return os.waitstatus_to_exitcode(status)


def _kill_group(leader):
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def _exit_early(statuses):
    """Exit without freeing every module, which takes longer than a short command does."""
    if statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


def main():
    statuses = []
    atexit.register(_exit_early, statuses)  # registered first, so it runs after all the others
    # The protocol gets descriptors of its own, which nothing that is imported can write to.
    with os.fdopen(os.dup(0)) as requests, os.fdopen(os.dup(1), "w") as answers:
        os.dup2(2, 1)
        preload(sys.argv[1:])
        sys.stdout.flush()
        wanted = serve(requests, answers)
    try:
        if wanted:
            become(**wanted)
    except SystemExit as request:
        # Python prints a code that is no number, and exits with 1.
        code = 0 if request.code is None else request.code
        statuses.append(code if isinstance(code, int) else 1)
        raise
    except Exception:
        statuses.append(1)  # a forked child can hang in the libraries' own teardown
        raise
    statuses.append(0)


if __name__ == "__main__":
    main()
