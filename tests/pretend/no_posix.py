"""Takes away the modules and names that Windows lacks."""

import os
import signal
import sys

MODULES = ("fcntl", "resource", "termios", "tty", "pty", "grp")
OF_OS = ("killpg", "setsid", "getpgid", "sched_getaffinity", "mkfifo", "statvfs", "O_DIRECTORY")
OF_SIGNAL = ("SIGHUP", "pthread_sigmask", "alarm", "setitimer")


def install():
    sys.modules.update(dict.fromkeys(MODULES))  # None makes an import fail
    for module, names in ((os, OF_OS), (signal, OF_SIGNAL)):
        for name in names:
            delattr(module, name)
