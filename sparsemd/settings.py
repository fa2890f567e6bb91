"""Every setting, with its one name, default, range and meaning. Flags, TOML keys and keywords all come from here."""

from __future__ import annotations

import contextlib
import datetime
import re
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from .text import DEEPEST

BUILT_IN_MODELS = ("chno", "hartree-fock")
FORCE_ERROR, CHECK_EVERY = 2e-3, 200  # the defaults
MOST_STAGES = 2000
MOST_KPOINTS = 200  # along one axis
MAKE_THE_START = ("structure", "elements", "length_unit", "velocity_unit", "cell", "repeat")  # used up in loading
_BY_ELEMENT = ("max_angular_momentum", "hubbard_derivatives", "spin_constants")
_TIGHT_BINDING_ONLY = ("spin", "third_order", "damping_exponent", "shell_resolved", *_BY_ELEMENT)
_LISTS = {
    "cell": ((1, 3, 6, 9), "1 or 3 lengths, 3 lengths and 3 angles, or 9 numbers"),
    "repeat": ((3,), "three integers"),
    "strain_rate": ((3, 6), "3 or 6 numbers"),
}
_IN_A_STAGE_TOO = ("kernel_tolerance", "kernel_max_rank", "frame_every", "checkpoint_every")  # besides the dynamics

# Ranges keep out what the arithmetic cannot bear. They are wide, since every run file's settings must pass them.
_NEVER = 1e30  # a time or a limit that is not reached
_COUNTABLE = 2**63
_Copies = Annotated[int, Field(ge=1, le=10**6)]
_Length = Annotated[float, Field(ge=-1e8, le=1e8)]
_Rate = Annotated[float, Field(ge=-1e6, le=1e6)]
_AtomicConstant = Annotated[float, Field(ge=-100, le=100)]


def _setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


def _flat(value: Any, depth: int = 0) -> list[Any]:
    """A number, a sequence or a matrix as one flat list."""
    if depth > DEEPEST:
        raise ValueError(f"it nests lists over {DEEPEST} deep")
    value = value.__array__().tolist() if hasattr(value, "__array__") else value
    return [each for part in value for each in _flat(part, depth + 1)] if isinstance(value, list | tuple) else [value]


def stage_settings() -> list[str]:
    """The settings that a stage may give for itself."""
    names = list(Settings.model_fields)
    return [*names[names.index("dynamics") : names.index("stage")], *_IN_A_STAGE_TOO]


def _stage(table: dict[str, Any]) -> dict[str, Any]:
    """A stage's table, each of whose values is checked by itself. TOML has no null, so "none" switches a number off."""
    values = {name: value for name, value in table.items() if name != "name"}
    if foreign := [name for name in values if name in Settings.model_fields and name not in stage_settings()]:
        raise ValueError(f"{foreign[0]} holds for the whole run. Move it above the first [[stage]].")
    for name in values.keys() & Settings.model_fields.keys():
        if Settings.model_fields[name].default is None and str(values[name]).strip().lower() == "none":
            values[name] = None
    checked = Settings.model_validate(values).model_dump(include=set(values))
    if not checked.get("steps"):
        raise ValueError("steps is missing, or 0. Give each stage its length, as in steps = 1000.")
    return ({"name": str(table["name"])} if "name" in table else {}) | checked


class Settings(BaseModel):
    """Validated settings. None means that the program chooses, or that the feature is off."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    # The system
    structure: str | None = _setting(None, "structure file, or a run file")
    elements: tuple[str, ...] | None = _setting(
        None, "of the file's atom types, in order; or NAME=ELEMENT for some of them"
    )
    length_unit: Literal["angstrom", "bohr", "nm"] | None = _setting(
        None, "of the file's positions and cell; by default as the file tells"
    )
    velocity_unit: Literal["A/fs", "A/ps", "nm/ps", "m/s", "au"] | None = _setting(
        None, "of the file's velocities; LAMMPS's real is A/fs, and metal A/ps"
    )
    cell: tuple[_Length, ...] | None = _setting(
        None, "periodic cell, Å: 1 or 3 lengths, 3 lengths and 3 angles, or 9 numbers"
    )
    repeat: tuple[_Copies, _Copies, _Copies] = _setting((1, 1, 1), "supercell of the input")
    charge: float = _setting(0.0, "total charge, e; by default what the input states, else 0", ge=-1e9, le=1e9)

    # The model
    model: str = _setting(
        "chno", "chno (built in), a set that `sparsemd models` lists, a folder of one, or hartree-fock"
    )
    basis: str | None = _setting(None, "for hartree-fock: a basis name that PySCF knows, or a file")
    electronic_temperature: float = _setting(1000.0, "K", ge=1, le=1e5)
    kpoints: tuple[int, int, int] | Literal["auto"] = _setting(
        "auto", "a mesh of three integers that includes Γ; auto is Γ alone wherever that is enough"
    )
    spin: bool = _setting(False, "collinear spin with one Fermi level")
    third_order: bool | None = _setting(None, "DFTB3; by default as the .skf set was fitted")
    damping_exponent: float | None = _setting(
        None, "X-H damping, 0 for none; by default as the set was fitted", ge=0, le=20
    )
    shell_resolved: bool | None = _setting(None, "one charge per shell instead of one per atom")
    max_angular_momentum: dict[str, Literal["s", "p", "d"]] = _setting({}, "highest shell by element")
    hubbard_derivatives: dict[str, _AtomicConstant] = _setting({}, "by element, atomic units")
    spin_constants: dict[str, tuple[_AtomicConstant, ...]] = _setting(
        {}, "by element, hartree: one value, or a flat shell matrix"
    )
    dispersion: Literal["none", "d3-bj", "d3-zero", "uff"] = _setting(
        "none", "D3 with Becke-Johnson or zero damping, or the Lennard-Jones form of UFF"
    )
    dispersion_parameters: dict[str, float] = _setting(
        {}, "of D3, such as s6, s8, a1 and a2 (bohr); by default those published for the set"
    )
    ewald_accuracy: float | None = _setting(
        None, "force error of the Coulomb sums, eV/Å; by default matches the solver", ge=1e-10, le=0.1
    )

    # The solver
    solver: Literal["auto", "sparse", "dense"] = _setting("auto", "Fermi expansion, diagonalisation, or the faster")
    force_error: float | None = _setting(
        None, f"largest error of a force component to accept, eV/Å; by default {FORCE_ERROR:g}", ge=1e-8, le=1
    )
    threshold: float | None = _setting(
        None, "matrix truncation, instead of force_error; 0 keeps everything", ge=0, le=1e-2
    )
    check_every: int | None = _setting(
        None,
        f"steps between measurements of the force error; by default {CHECK_EVERY}, or none with a threshold",
        ge=0,
        lt=_COUNTABLE,
    )
    expansion_levels: int | None = _setting(
        None, "least number of levels of the Fermi expansion; by default from the spectrum", ge=1, le=30
    )
    scf_tolerance: float | None = _setting(
        None, "largest charge residual, e; by default follows the threshold", gt=0, le=1
    )
    scf_max_iterations: int = _setting(100, "density matrices before the SCF gives up", ge=1, lt=_COUNTABLE)
    mixer: Literal["kernel", "diis", "linear"] = _setting("kernel", "SCF method")
    mixing: float = _setting(0.2, "share of the residual that the linear and DIIS mixers add", gt=0, le=1)

    # The kernel
    kernel: Literal["krylov", "scaled-delta", "constant"] = _setting(
        "krylov", "low-rank, a multiple of the identity, or exact and held constant"
    )
    kernel_scale: float = _setting(0.5, "c of the scaled-delta kernel K = -c", gt=0, le=1)
    kernel_switch_step: int = _setting(
        0, "use the scaled-delta kernel up to this step, and the chosen one after it", ge=0, lt=_COUNTABLE
    )
    kernel_tolerance: float = _setting(0.1, "relative error at which the Krylov kernel stops", ge=0, lt=1)
    kernel_max_rank: int = _setting(12, "rank at which the Krylov kernel stops", ge=1, le=200)
    preconditioner: Literal["auto", "none", "exact", "local"] = _setting(
        "auto", "full Jacobian, truncated; or built in O(N)"
    )
    preconditioner_update: Literal["adaptive", "rank-2", "never"] = _setting(
        "adaptive", "rebuild on a cost model, when the rank-2 error passes 0.1, or never"
    )
    preconditioner_threshold: float | None = _setting(
        None, "truncation of K0; by default 0.01 (exact) or 0.003 (local)", ge=0, lt=1
    )
    preconditioner_renormalisation: Literal["rank-one", "rescale"] = _setting(
        "rank-one", "how the columns of K0 get their sum of -1 back"
    )

    # The dynamics
    dynamics: Literal["xl", "xl-matrix", "bomd"] = _setting(
        "xl", "propagate the charges, the density matrix, or run an SCF at every step"
    )
    steps: int = _setting(1000, "total number of steps; with stages, by default their sum", ge=0, le=2_000_000_000)
    timestep: float = _setting(0.25, "fs", ge=1e-12, le=20)
    dissipation_order: int = _setting(5, "order of the dissipation of the extended variables", ge=3, le=9)
    temperature: float | None = _setting(None, "K: initial velocities and the thermostat's target", ge=0, le=1e6)
    temperature_end: float | None = _setting(None, "K: the target moves linearly to this over the steps", ge=0, le=1e6)
    keep_velocities: bool = _setting(False, "start from the file's velocities although temperature is set")
    seed: int | None = _setting(None, "of the random numbers; by default drawn and recorded", ge=0, lt=2**63)
    thermostat: Literal["none", "langevin", "csvr"] = _setting("none", "Langevin, or stochastic velocity rescaling")
    thermostat_time: float = _setting(100.0, "relaxation time of the thermostat, fs", ge=1e-6, le=_NEVER)
    pressure: float | None = _setting(None, "GPa; turns the barostat on", ge=-100, le=1e4)
    pressure_end: float | None = _setting(
        None, "GPa: the target moves linearly to this over the steps", ge=-100, le=1e4
    )
    barostat: Literal["isotropic", "axes", "full"] = _setting(
        "isotropic", "what the barostat moves: the size, three lengths, or the shape too"
    )
    barostat_time: float = _setting(
        500.0, "period of the cell's motion under a barostat or in a shock, fs", ge=0.1, le=_NEVER
    )
    strain_rate: tuple[_Rate, ...] | None = _setting(
        None, "d ln L/dt along x, y and z, 1/ps; three more numbers give the shear rates yz, xz and xy"
    )
    shock: Literal["none", "msst", "hugoniostat"] = _setting("none", "a shock of shock_speed, or one up to pressure")
    shock_speed: float | None = _setting(None, "of the shock msst, km/s", ge=1e-3, le=100)
    shock_axis: Literal["x", "y", "z"] = _setting("x", "along which the shock runs")
    guard: bool = _setting(True, "cross a burst with shorter steps, around it or in the whole box")
    guard_residual: float = _setting(0.05, "largest charge residual that triggers the guard, e", ge=1e-12, le=_NEVER)
    guard_energy: float = _setting(
        10.0,
        "meV/atom that trigger it: of the box, from its running mean; or of one atom in a step",
        ge=1e-12,
        le=_NEVER,
    )
    stage: tuple[Annotated[dict[str, Any], AfterValidator(_stage)], ...] = _setting(
        (), "a part of the run, with its steps and its own settings of the dynamics; give one for each"
    )

    # Output and resources
    frame_every: int = _setting(10, "steps between frames", ge=1, lt=_COUNTABLE)
    checkpoint_every: int = _setting(500, "steps between checkpoints", ge=1, lt=_COUNTABLE)
    gap_every: int = _setting(
        0, "steps between estimates of the gap on the sparse solver; 0 for none", ge=0, lt=_COUNTABLE
    )
    time_limit: float | None = _setting(
        None, "stop and checkpoint after this wall time: seconds, or HH:MM:SS", gt=0, le=_NEVER
    )
    threads: int | None = _setting(
        None, "per rank; by default OMP_NUM_THREADS, or the rank's share of the node's cores", ge=1, le=4096
    )
    memory_limit: float | None = _setting(None, "GB per node; by default what the node has free", gt=0, le=_NEVER)

    @model_validator(mode="before")
    @classmethod
    def _default_dynamics(cls, values: Any) -> Any:
        """Hartree-Fock has no charges to propagate. Filled in here, the default survives a dump and a reload."""
        if isinstance(values, dict) and str(values.get("model")).strip().lower() == "hartree-fock":
            return {"dynamics": "xl-matrix"} | values
        return values

    @model_validator(mode="after")
    def _default_steps(self) -> Self:
        if self.stage and "steps" not in self.model_fields_set:
            vars(self)["steps"] = sum(table["steps"] for table in self.stage)
        return self

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any, info: ValidationInfo) -> Any:
        """Take choices in any letter case and counts such as 1e6, but not true or false for a number."""
        kind = cls.model_fields[str(info.field_name)].annotation
        kinds = (kind, *get_args(kind))
        if bool not in kinds and any(isinstance(entry, bool) for entry in _flat(value)):
            raise ValueError("it cannot be true or false")
        if isinstance(value, str) and get_origin(kind) is Literal:
            return value.strip().lower().replace("_", "-")
        if isinstance(value, str) and int in kinds and "e" in value.lower():
            with contextlib.suppress(ValueError):
                return float(value)
        return value

    @field_validator("structure", "model", "basis", mode="before")
    @classmethod
    def _name_or_path(cls, value: Any, info: ValidationInfo) -> Any:
        value = value.__fspath__() if hasattr(value, "__fspath__") else value
        if isinstance(value, str) and (not value.strip() or "\0" in value):
            raise ValueError("it must be a name or a path")
        if info.field_name == "model" and isinstance(value, str) and value.strip().lower() in BUILT_IN_MODELS:
            return value.strip().lower()
        return value

    @field_validator(*_LISTS, mode="before")
    @classmethod
    def _list(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None and info.field_name != "repeat":
            return None
        value = value.replace(",", " ").split() if isinstance(value, str) else _flat(value)
        lengths, form = _LISTS[str(info.field_name)]
        if len(value) not in lengths:
            raise ValueError(f"it must be {form}")
        return value

    @field_validator("kpoints", mode="before")
    @classmethod
    def _mesh(cls, value: Any) -> Any:
        words = " ".join(map(str, _flat(value))).lower().replace(",", " ").split()
        if words == ["auto"]:
            return "auto"
        if len(words) != 3 or not all(word.isdecimal() and 1 <= int(word) <= MOST_KPOINTS for word in words):
            raise ValueError(f"it must be auto, or three integers from 1 to {MOST_KPOINTS}")
        return tuple(map(int, words))

    @field_validator("stage", mode="before")
    @classmethod
    def _few_stages(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) > MOST_STAGES:
            raise ValueError(f"There are {len(value):,} stages, and the limit is {MOST_STAGES:,}. Use a ramp for many.")
        return value

    @field_validator("elements", mode="before")
    @classmethod
    def _elements(cls, value: Any) -> Any:
        if isinstance(value, dict):
            value = [f"{name}={element}" for name, element in value.items()]
        words = [] if value is None else " ".join(map(str, _flat(value))).replace(",", " ").split()
        if len({"=" in word for word in words}) > 1 or any(word.startswith("=") for word in words):
            raise ValueError("it must be either elements or NAME=ELEMENT throughout")
        from .elements import symbol

        entries = [word.rpartition("=") for word in words]
        if strays := [element for _, _, element in entries if not element.isalnum() or not symbol(element)]:
            raise ValueError(f"{strays[0][:20]!r} is not the symbol of an element")
        return [name + equals + symbol(element) for name, equals, element in entries] or None

    @field_validator("velocity_unit", mode="before")
    @classmethod
    def _velocity_unit(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        word = re.sub(r"^(angstrom|ang|å|a)/", "A/", value.strip().lower())
        return {"real": "A/fs", "metal": "A/ps", "none": None}.get(word, word)

    @field_validator(*_BY_ELEMENT, mode="before")
    @classmethod
    def _by_element(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, dict) or not table:
            return table
        from ase.data import chemical_symbols

        tidy: dict[str, Any] = {}
        for key, value in table.items():
            symbol = str(key).strip().capitalize()
            if symbol not in chemical_symbols[1:]:
                raise ValueError(f"{key!r} is not the symbol of an element")
            if symbol in tidy:
                raise ValueError(f"it names {symbol} twice")
            value = value.strip().lower() if isinstance(value, str) else value
            tidy[symbol] = _flat(value) if info.field_name == "spin_constants" else value
        return tidy

    @field_validator("time_limit", mode="before")
    @classmethod
    def _seconds(cls, value: Any) -> Any:
        if isinstance(value, datetime.time):  # TOML's reading of 01:30:00 without quotes
            value = value.isoformat()
        if not isinstance(value, str) or ":" not in value:
            return value
        clock = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d*)?)", value.strip())
        if clock is None:
            raise ValueError("it must be seconds, HH:MM:SS or DAYS-HH:MM:SS")
        days, hours, minutes, seconds = map(float, clock.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds

    @model_validator(mode="after")
    def _supported_together(self) -> Self:
        if self.threshold is not None and self.force_error is not None:
            raise ValueError("The threshold follows from force_error, so they cannot both be set. Remove one of them.")
        if self.model == "hartree-fock":
            self._check_hartree_fock()
        elif self.basis is not None:
            raise ValueError(
                "The setting basis applies only to the model hartree-fock. Remove it, or set model to hartree-fock; "
                "max_angular_momentum chooses the shells of an .skf set."
            )
        if self.dynamics == "xl-matrix":
            if self.preconditioner in ("exact", "local"):
                raise ValueError(
                    f"The dynamics xl-matrix cannot use the preconditioner {self.preconditioner}, which acts on "
                    "charges. Set preconditioner to auto or none."
                )
            if self.spin:
                raise ValueError("The dynamics xl-matrix cannot use spin. Set dynamics to xl or bomd.")
            if self.kernel == "constant":
                raise ValueError(
                    "The dynamics xl-matrix cannot use the kernel constant. Set kernel to krylov or scaled-delta."
                )
        return self

    def _check_hartree_fock(self) -> None:
        if self.basis is None:
            raise ValueError("The model hartree-fock needs a basis. Set basis to a name such as sto-3g, or to a file.")
        unsupported = [name for name in _TIGHT_BINDING_ONLY if getattr(self, name)]
        unsupported += ["kpoints"] * (self.kpoints not in ("auto", (1, 1, 1)))
        unsupported += [name for name in ("dispersion", "shock") if getattr(self, name) != "none"]
        unsupported += [name for name in ("pressure", "strain_rate") if getattr(self, name) is not None]
        if unsupported:
            raise ValueError(
                f"The model hartree-fock does not support {' or '.join(unsupported)}. "
                f"Remove {'them' if len(unsupported) > 1 else 'it'}, or choose a tight-binding model."
            )
        if self.solver == "sparse":
            raise ValueError("The model hartree-fock has no sparse solver. Set solver to dense or auto.")
        if self.dynamics == "xl":
            raise ValueError(
                "The model hartree-fock does not support the dynamics xl, which propagates charges. "
                "Set dynamics to xl-matrix or bomd."
            )
