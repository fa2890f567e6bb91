"""Where sparsemd can run: stopping and the run file need the signals and file calls of POSIX."""

import signal


def unsupported_platform() -> str:
    """Why it cannot run here; empty if it can."""
    if hasattr(signal, "SIGUSR1"):
        return ""
    return "sparsemd runs only on Linux and macOS; on Windows, install it within WSL."
