"""`sparsemd models`, and installed sets by name. Downloads come from a server on this machine."""

import functools
import http.server
import json
import shutil
import threading
from pathlib import Path

import pytest
from ase.build import molecule

from sparsemd import RunReader, SparseMD
from sparsemd.cli.main import main
from sparsemd.model.sets import store as sets
from sparsemd.model.sets.catalogue import SETS
from tests.model import made_up as skf
from tests.model.dense import load
from tests.support import parameters, published, sparsemd


@pytest.fixture
def toys(store, tmp_path, monkeypatch):
    """The folders of the sets toy and toy-s, which are in the catalogue and not installed."""
    return skf.publish(tmp_path / "makers", monkeypatch)


@pytest.fixture
def models(capsys):
    """Runs the command, checks its status, and gives all that it printed."""

    def run(*words, status=0):
        assert main(["models", *map(str, words)]) == status
        return "".join(capsys.readouterr())

    return run


class Handler(http.server.SimpleHTTPRequestHandler):
    """Files below /cut/ end halfway, and /huge claims a terabyte."""

    def do_GET(self):
        if not self.path.startswith(("/cut/", "/huge")):
            return super().do_GET()
        data = Path(self.directory, self.path[5:]).read_bytes() if "cut" in self.path else b""
        self.send_response(200)
        self.send_header("Content-Length", str(len(data) or 10**12))
        self.end_headers()
        self.wfile.write(data[: len(data) // 2])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(toys, monkeypatch):
    """The address of a mirror that holds toy's archive."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    packed(toys[0], "xztar")
    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=toys[0].parent)) as mirror:
        threading.Thread(target=mirror.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("SPARSEMD_MIRROR", address := f"http://127.0.0.1:{mirror.server_port}")
        yield address
        mirror.shutdown()


def packed(folder, kind):
    return shutil.make_archive(str(folder), kind, folder.parent, folder.name)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_list(store, models):
    entries = {entry["name"]: entry for entry in json.loads(models("--json"))["models"]}
    assert list(entries) == ["chno", *SETS] and [name for name in entries if entries[name]["installed"]] == ["chno"]
    assert all(entry["elements"] and entry["licence"] and entry["citations"] for entry in entries.values())
    assert entries["mio"]["elements"] == list("CHNOPS") and entries["trans3d"]["base"] == "mio"
    assert entries["3ob"]["addresses"] == ["https://github.com/dftbparams/3ob/releases/download/v3.1.0/3ob-3-1.tar.xz"]
    assert "mio        no         CC BY-SA 4.0  C H N O P S\n           cite M. Elstner" in models()
    assert "d on Si if O is present" in models("show", *entries) and not store.exists()


def test_the_data_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("SPARSEMD_MODELS")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    assert sets.root().is_relative_to(tmp_path) and sets.root().parts[-2:] == ("sparsemd", "models")


@pytest.mark.parametrize("kind", ["folder", "repository", "tar", "gztar", "xztar", "zip"])
def test_install_recognises_a_set_and_keeps_its_notices(toys, store, models, kind):
    expected, source = contents(toys[0]), toys[0].rename(toys[0].with_name("download"))
    if kind == "repository":
        (source / "skfiles").mkdir()
        for path in source.glob("*.skf"):
            path.rename(source / "skfiles" / path.name)
    said = models("install", source if kind in ("folder", "repository") else packed(source, kind))
    assert "Installed toy in" in said and "cite: On H; On O." in said and "--model toy" in said
    assert contents(store / "toy-1-0") == expected and [path.name for path in store.iterdir()] == ["toy-1-0"]


def test_downloads(toys, store, models, server):
    assert f"Downloading {server}/toy-1-0.tar.xz" in models("install", "toy")
    assert contents(store / "toy-1-0") == contents(toys[0])
    packed(toys[1], "zip")
    assert "Installed toy-s" in models("install", f"{server}/toy-s-0-2.zip")


@pytest.mark.parametrize(
    ("path", "cause"), [("none.tar.xz", "answered 404"), ("cut/toy-1-0.tar.xz", "cut off"), ("huge", "limit of 500 MB")]
)
def test_a_failed_download_names_the_cure(store, models, server, path, cause):
    said = models("install", "toy", "--from", f"{server}/{path}", status=2)
    assert cause in said and "by hand" in said and "`sparsemd models install toy --from PATH`" in said
    assert not list(store.iterdir())


def test_lanl1_comes_file_by_file(toys, models, server):
    shutil.copytree(parameters("lanl1"), toys[0].parent, dirs_exist_ok=True, copy_function=shutil.copyfile)
    toys[0].parent.chmod(0o700)
    toys[0].with_name("README.md").write_text("The licence")
    assert "for C, H, N, O." in models("install", "lanl1")
    assert load("lanl1").checksum() == load(parameters("lanl1")).checksum()


def test_a_part_of_3ob(store, models):
    assert "for C, H, N, O (16 of its 225 files)" in models("install", "3ob", "--from", parameters("3ob-3-1"))
    assert "3ob        partly" in models() and (store / "3ob-3-1" / "LICENSE").exists()
    assert load("3ob").checksum() == load("3ob-3-1").checksum() == load(parameters("3ob-3-1")).checksum()


def test_what_fails_the_check_is_not_installed(toys, store, models):
    assert "holds toy, but not toy-s" in models("install", "toy-s", "--from", toys[0], status=2)
    (toys[0] / "H-O.skf").write_text(skf.text("H", "O")[:2000])
    archive = packed(toys[0], "tar")
    assert f"{archive}/toy-1-0/H-O.skf, line" in models("install", archive, status=2)
    assert not list(store.iterdir())


def test_installing_again_loses_nothing(toys, store, models):
    whole, spare = contents(toys[0]), (toys[0] / "O-O.skf").rename(store.with_name("spare"))
    assert "(3 of its 4 files)" in models("install", toys[0])
    with pytest.raises(ValueError, match="part of toy is installed, without O-O. Run `sparsemd models install toy`"):
        load("toy")
    spare.rename(toys[0] / "O-O.skf")
    (toys[0] / "H-H.skf").unlink()
    assert "Installed" in models("install", toys[0]) and "Already installed" in models("install", toys[0])
    skf.edit(toys[0] / "O-O.skf", "-0.88", "-0.89")
    assert "Give --overwrite" in models("install", toys[0], status=2)
    assert contents(store / "toy-1-0") == whole
    models("install", toys[0], "--overwrite")
    assert contents(store / "toy-1-0") == whole | contents(toys[0])


def test_a_newer_release_installs_beside_the_older_and_takes_its_name(toys, store, models, server):
    models("install", "toy")
    newer = shutil.copytree(toys[0], toys[0].with_name("toy-1-10"))
    for path in newer.glob("*.skf"):
        skf.edit(path, "2 1 -0.04", "2 1 -0.04001")
    for path in toys[1].glob("*.skf"):  # it has gained an element
        (newer / path.name).write_text(path.read_text().replace("2 1 -0.04", "2 1 -0.04001"))
    packed(newer, "xztar")
    assert "The numbers of H-H.skf" in models("install", "toy-1-10")
    assert contents(store / "toy-1-10") == contents(newer) and contents(store / "toy-1-0") == contents(toys[0])
    assert load("toy").checksum() == load(newer).checksum() != load("toy-1-0").checksum() == load(toys[0]).checksum()
    assert load("toy").third_order
    with pytest.raises(ValueError, match="toy-1-2 is not installed"):
        load("toy-1-2")


def test_files_that_nothing_tells_are_not_taken_for_a_set(toys, store, models):
    other = skf.write_set(store.with_name("other"), polynomial=True)
    shutil.copy(toys[0] / "H-H.skf", other)
    assert "give --allow-changes" in models("install", "toy", "--from", other, status=2)
    assert "Installed toy" in models("install", "toy", "--from", other, "--allow-changes")


def test_a_refused_command_installs_and_removes_nothing(toys, store, models):
    models("install", toys[0], "3bo", status=2)
    models("install", toys[0], "mio", status=2)
    assert not contents(store)
    models("install", toys[0])
    models("remove", "toy", "mio", status=2)
    assert contents(store / "toy-1-0") == contents(toys[0])


@pytest.mark.parametrize("documentation_of", ["3ob", "3ob-nhmod"])
def test_release_1_2_of_an_add_on(store, models, server, toys, documentation_of):
    """Like the makers', it has the base's tables and the repulsion of 1-1."""
    release = toys[0].with_name("3ob-nhmod-1-2")
    release.mkdir()
    for name in ("H-N.skf", "N-H.skf"):
        numbers = skf.with_spline_of(published("3ob") / name, published("3ob-nhmod") / name).partition("<Doc")[0]
        documentation = (published(documentation_of) / name).read_text().partition("<Doc")[1:]
        (release / name).write_text("".join([numbers, *documentation]))
    packed(release, "xztar")
    assert "/v1.2.0/3ob-nhmod-1-2.tar.xz" in models("show", "3ob-nhmod")
    assert "Installed 3ob-nhmod" in models("install", "3ob-nhmod")
    assert "Already installed: 3ob-nhmod" in models("install", release.rename(store.with_name("download")))
    models("install", "3ob", "--from", parameters("3ob-3-1"))
    models("install", published("3ob-nhmod"))
    newer, older = load("3ob-nhmod", "H N"), load("3ob-nhmod-1-1", "H N")
    assert newer.checksum() == older.checksum() and "with the add-on 3ob-nhmod" in newer.notes[0]


def test_the_repair_of_3ob_installs_and_its_cliff_is_gone(store, models):
    source = store.with_name("download")
    source.mkdir()
    for path in published("3ob").glob("[FS]-[FS].skf"):
        shutil.copyfile(path, source / path.name)
    assert "have a cliff: F-S. Its makers have repaired" in models("install", source)
    assert load("3ob", "F S").hazards
    for name in ("F-F.skf", "S-S.skf"):
        (source / name).unlink()
    for path in source.iterdir():  # a wall that meets the spline
        skf.edit(path, "-8.279310683978247e+01  1.0  1.0", "6.45663 11.4875 0.0517509")
    assert "cliff" not in models("install", source, "--overwrite") + models("show", "3ob")
    repaired = load("3ob", "F S")
    assert repaired.third_order and not repaired.hazards and not repaired.warnings


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_an_interrupted_replacement_leaves_a_whole_set(toys, store, models, monkeypatch, renames):
    models("install", toys[0])
    old, rename, done = contents(toys[0]), Path.rename, []
    (toys[0] / "README").write_text("A new one")

    def interrupted(path, target):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(rename(path, target))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", interrupted)
        models("install", toys[0], "--overwrite", status=130)
    assert contents(sets.installed("toy")) == (contents(toys[0]) if renames == 2 else old)
    models("remove", "toy")
    assert not list(store.iterdir())


def test_an_add_on_finds_its_base(toys, store, models):
    both = skf.merged(store.with_name("both"), *toys)
    assert "needs its base too" in models("install", "toy-s", "--from", both)
    with pytest.raises(ValueError, match="needs its base, toy. Run `sparsemd models install toy`"):
        load("toy-s", "O S")
    models("install", both)
    assert {load(name, "O S").checksum() for name in ("toy-s", "toy+toy-s", "TOY-S-0-2")} == {
        load(both, "O S").checksum()
    }
    assert "toy-s cannot be used" in models("remove", "toy")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("install 3bo", "Did you mean 3ob?"),
        ("install", "Say which set"),
        ("install chno", "built in"),
        ("install mio", "Download the set by hand from https://github.com/dftbparams/mio"),
        ("install mio --from nowhere", "no archive or folder nowhere"),
        ("install ../up --from .", "a name of letters and digits"),
        ("install .", "neither .skf files nor"),
        ("remove mio", "No set mio is installed"),
        ("remove ..", "No set .. is installed"),
        ("show nothing", "No set nothing is known"),
        ("fetch mio", "cannot 'fetch'"),
    ],
)
def test_bad_commands(store, models, words, message):
    assert message in models(*words.split(), status=2)


def test_a_set_of_ones_own_on_two_ranks(store, models):
    made_up = skf.write_set(store.with_name("own"))
    assert "install NAME --from" in models("install", made_up, status=2)
    done = sparsemd("models", "install", "mine", "--from", made_up, "--json", ranks=2)
    assert done.returncode == 0 and json.loads(done.stdout)["models"][0]["installed_elements"] == ["H", "O", "S"]
    assert load("mine").checksum() == load(made_up).checksum() and "mine       yes" in models()


def energy(capsys, *words):
    assert main(["energy", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)["energy"]


def test_the_name_works_everywhere_but_a_folder_of_parameters_comes_first(toys, models, capsys):
    (water := molecule("H2O")).write("water.xyz")
    assert main(["energy", "water.xyz", "--model", "toy"]) == 2
    assert "Run `sparsemd models install toy`" in capsys.readouterr().err
    models("install", toys[0])
    Path("job").mkdir()
    Path("job/in.toml").write_text('structure = "../water.xyz"\nmodel = "toy"')
    Path("toy").mkdir()  # such as a folder of results
    expected = pytest.approx(SparseMD(model=toys[0]).get_potential_energy(water), abs=1e-6)
    assert SparseMD(model="toy").get_potential_energy(water) == expected
    assert energy(capsys, "water.xyz", "--model", "toy-1-0") == energy(capsys, "job/in.toml") == expected
    assert main(["run", "job/in.toml", "--steps", "1", "--output", "run.h5"]) == 0
    with RunReader("run.h5") as run:
        assert run.settings["model"] == "toy"
    skf.edit(skf.write_set(Path("toy")) / "O-O.skf", "-0.88", "-0.89")
    assert main(["resume", "run.h5", "--steps", "2"]) == 0
    capsys.readouterr()
    assert energy(capsys, "job/in.toml") == expected != (own := energy(capsys, "water.xyz", "--model", "toy"))
    Path("toy").rename("job/toy")
    assert energy(capsys, "job/in.toml") == own


def test_a_sweep_over_installed_sets(toys, models, no_drawing):
    molecule("H2O").write("water.xyz")
    models("install", toys[0])
    assert main(["sweep", "water.xyz", "--vary", "model=toy,chno", "--steps", "2", "--output", "sweep"]) == 0
    assert {RunReader(path).settings["model"] for path in Path("sweep").rglob("*.h5")} == {"toy", "chno"}


def test_both_names_of_a_set_are_one_model(toys, models, capsys):
    molecule("H2O").write("water.xyz")
    models("install", toys[0])
    assert main(["relax", "water.xyz", "--model", "toy-1-0", "--fmax", "1000", "--output", "out.xyz"]) == 0
    assert main(["energy", "out.xyz", "--model", "toy"]) == 0 and "was made with" not in capsys.readouterr().err
