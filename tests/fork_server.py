"""Forks the launchers of the tests' labs from one process, which has imported the daemon.

A launcher is otherwise a fresh interpreter, whose imports cost more than the rest of a small lab.
Labs that a test builds with the `lsrd` command still start theirs in that way.
"""

import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from lsrd.lab.launcher import Launcher, import_daemon, run_launcher

MAX_MESSAGE, MAX_FDS = 65536, 253


@contextmanager
def forked_launchers(from_this_process=False):
    """Run the server, and have it start the launcher of every `Lab` that this process builds.

    A process that has no threads yet, and has not redirected its output, may fork the server too.
    """
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)

    def call(request, fds=()):
        socket.send_fds(ours, [json.dumps(request).encode()], fds)
        return json.loads(ours.recv(MAX_MESSAGE))

    def spawn(_, channel, log, namespaces, directory, words):
        launch = {
            "namespaces": namespaces,
            "directory": str(directory),
            "words": words,
            "environment": dict(os.environ),
            "niceness": os.getpriority(os.PRIO_PROCESS, 0),
        }
        pid = call(launch, [channel, log, log, *namespaces])
        kill, wait = partial(os.kill, pid, signal.SIGKILL), partial(call, {"wait": pid})
        return SimpleNamespace(kill=kill, wait=wait)

    with theirs:
        server = fork_server(ours, theirs) if from_this_process else run_server(theirs)
    with server, ours, patch.object(Launcher, "_spawn", spawn):
        yield


def run_server(theirs):
    command = sys.executable, "-P", Path(__file__)
    return subprocess.Popen(command, stdin=theirs, start_new_session=True)


def fork_server(ours, theirs):
    if (pid := os.fork()) == 0:
        ours.close()
        os.dup2(theirs.fileno(), 0)
        serve()
        os._exit(0)
    ending = ExitStack()
    ending.callback(os.waitpid, pid, 0)
    return ending


def serve():
    """Answer each request on stdin with a process id or an exit status, until the tests hang up."""
    owner, server, requests = os.getppid(), os.getpid(), socket.socket(fileno=0)
    while True:
        message, fds, *_ = socket.recv_fds(requests, MAX_MESSAGE, MAX_FDS)
        if not message:
            return
        import_daemon()
        request = json.loads(message)
        if "wait" in request:
            answer = os.waitpid(request["wait"], 0)[1]
        elif (answer := os.fork()) == 0:
            become_a_launcher(fds, owner=owner, parent=server, **request)
        for fd in fds:
            os.close(fd)
        requests.send(json.dumps(answer).encode())


def become_a_launcher(fds, namespaces, directory, words, environment, niceness, **pids):
    try:
        renumber(fds, [0, 1, 2, *namespaces])  # the owner's calls name a namespace by its number
        os.setsid()
        os.chdir(directory)
        os.environ.clear()
        os.environ.update(environment)
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, 0, niceness)
        run_launcher(namespaces, words, **pids)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def renumber(fds, numbers):
    """Move each open file to a new number, which one of the others may have now."""
    copies = [fcntl.fcntl(fd, fcntl.F_DUPFD, max(numbers) + 1) for fd in fds]
    for fd in fds:
        os.close(fd)
    for copy, number in zip(copies, numbers, strict=True):
        os.dup2(copy, number)
        os.close(copy)


if __name__ == "__main__":
    serve()
