"""The run of examples/reactive.toml, killed and signalled again and again, must end with every step present once."""

from __future__ import annotations

import itertools
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import HERE, Benchmark

from sparsemd import RunReader

_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGUSR1, signal.SIGKILL, signal.SIGINT)


def main() -> None:
    benchmark = Benchmark(
        "kills",
        __doc__,
        breaks=(12, "half of them by SIGKILL"),
        seconds=(15.0, "at most, between two"),
        keep=("", "file"),
    )
    arguments, generator, sparsemd = benchmark.arguments, random.Random(1), [sys.executable, "-m", "sparsemd"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(arguments.keep or Path(folder) / "run.h5")
        command = ["run", str(HERE.parent / "examples" / "reactive.toml"), "--threads", "1", "--output", str(path)]
        statuses = []
        for number in itertools.islice(itertools.cycle(_SIGNALS), arguments.breaks):
            with subprocess.Popen(sparsemd + command, stderr=subprocess.PIPE, text=True) as process:
                next((line for line in process.stderr or () if line.startswith("step")), None)
                time.sleep(generator.uniform(0.1, 1) * arguments.seconds)
                process.send_signal(number)
                process.communicate()
            statuses.append(process.returncode)
            command = ["resume", str(path)]
        subprocess.run(sparsemd + command, check=True)
        with RunReader(path) as run:
            steps, every = run.settings["steps"], run.settings["frame_every"]
            benchmark.add(
                "reactive mixture",
                ps=run.column("time")[-1] / 1000,
                killed=statuses.count(-signal.SIGKILL),
                stopped_with_75=statuses.count(75),
                every_step_once=np.array_equal(run.column("step"), np.arange(steps + 1)),
                every_frame_once=list(map(run.frame_step, range(run.frame_count))) == list(range(0, steps + 1, every)),
            )
    benchmark.print_tables()


if __name__ == "__main__":
    main()
