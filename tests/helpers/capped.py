"""Run `modcool` commands in one process, under a cap on memory and on each one's CPU time.

Standard input is a JSON list of commands. Each outcome is printed as a line of JSON.
"""

import contextlib
import io
import json
import math
import resource
import signal
import sys
import time
import traceback

from modcool_artiq.cli import main


class OverTime(BaseException):
    pass


def over_time(*_):
    raise OverTime


def run_all(commands, memory, seconds):
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    signal.signal(signal.SIGXCPU, over_time)
    for command in commands:
        deadline = math.ceil(time.process_time()) + seconds
        resource.setrlimit(
            resource.RLIMIT_CPU, (deadline, resource.getrlimit(resource.RLIMIT_CPU)[1])
        )
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                status = main([*command.split(), "--json"])
            except (Exception, OverTime):
                status = None
                traceback.print_exc()
        print(json.dumps([status, out.getvalue(), err.getvalue()]), flush=True)


if __name__ == "__main__":
    run_all(json.load(sys.stdin), *map(int, sys.argv[1:]))
