"""What a folder holds, to compare before and after."""

import os


def contents(folder):
    """By name: a file's bytes, a link's target, and None for a folder or a pipe. Hidden ones count."""
    return {
        path.relative_to(folder).as_posix(): (
            os.readlink(path) if path.is_symlink() else path.read_bytes() if path.is_file() else None
        )
        for path in folder.rglob("*")
    }
