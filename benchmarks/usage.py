"""Runs a command under limits, and then prints its exit status, CPU seconds and peak MiB.

It is a small program of its own, since Linux counts a parent's memory toward its child's peak. The
arguments are the most CPU seconds, the most bytes of memory, and the command.
"""

import os
import resource
import sys

if __name__ == "__main__":
    seconds, memory, *command = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds) + 1))
    resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
    _, status, used = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
    print()
    print(os.waitstatus_to_exitcode(status), used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
