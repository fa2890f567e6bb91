"""How signs.h5 was made. It needs commit 766e35d, and the folder signs (3ob-nhmod-1-1 copied into 3ob-3-1)."""

import json
import shutil
from pathlib import Path

from ase.build import molecule

from sparsemd import RunReader
from sparsemd.cli.main import main

molecule("H3CNH2").write("start.xyz")
flags = ["--steps=2", "--timestep=0.1", "--temperature=300", "--seed=1", "--electronic-temperature=3000"]
assert main(["run", "start.xyz", "--model", "signs", "--output", "signs.h5", *flags]) == 0
assert main(["resume", shutil.copyfile("signs.h5", "longer.h5"), "--steps", "5"]) == 0
following = json.loads(Path("following.json").read_text())
with RunReader("longer.h5") as run:
    following["signs"] = run.column("potential_energy", 3).tolist()
Path("following.json").write_text(json.dumps(following, indent=1))
