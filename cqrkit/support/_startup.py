"""Let Ctrl-C end the command quietly while the libraries load, before its own code can run.

A program that merely imports cqrkit is not affected.
"""

import signal
import sys
import threading
from pathlib import PurePath

_BEFORE_ARGUMENTS = sys.orig_argv[: len(sys.orig_argv) - len(sys.argv) + 1]
_IS_COMMAND = PurePath(_BEFORE_ARGUMENTS[-1] if _BEFORE_ARGUMENTS else "").name == "cqrkit"
_LIFTED = (
    _IS_COMMAND
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
)
if _LIFTED:
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def finish() -> None:
    """Make Ctrl-C raise KeyboardInterrupt again, so that work in hand is cleaned up."""
    if _LIFTED:
        signal.signal(signal.SIGINT, signal.default_int_handler)
