"""The settings of a calculation: what the user gives, completed by what the input states."""

from __future__ import annotations

import contextlib
import logging
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ..errors import InputError
from ..model.sets import store
from ..model.sets.catalogue import find
from ..protocol.contradictions import without_idle
from ..settings import Settings
from ..text import spelled
from .provenance import (
    CHECKSUM,
    FORMULA,
    OF_THE_MODEL,
    PHYSICS,
    absolute_paths,
    short_checksum,
    stamp,
    stamped_settings,
)
from .settings_file import make_settings

if TYPE_CHECKING:
    from ..model.parameters import ParameterSet

_LOG = logging.getLogger("sparsemd")
_ROUNDING = 0.1  # e, by which partial charges of few digits may miss a whole number
_RIVALS = {"threshold": "force_error", "force_error": "threshold"}


def stated_charge(atoms: Atoms, source: str, cure: str = "Give the setting charge.") -> float:
    """`info["charge"]`, or else the sum of the initial charges, which must be nearly whole."""
    summed = float(atoms.get_initial_charges().sum())
    if "charge" not in atoms.info:
        if not math.isfinite(summed) or abs(summed - round(summed)) > _ROUNDING:
            raise InputError(f"The atoms' charges in {source} add up to {summed:.4g}, which is no whole number. {cure}")
        return float(round(summed))
    charge = atoms.info["charge"]
    if isinstance(charge, bool) or not isinstance(charge, numbers.Real) or not math.isfinite(charge):
        raise InputError(f"{source} speaks of a total charge, but does not give it as one number. {cure}")
    total = float(charge)
    if total and abs(summed) > _ROUNDING and abs(summed - total) > 0.5:
        raise InputError(f"{source} states the charge {total:g}, but its atoms' charges add up to {summed:.4g}. {cure}")
    if total and _has_other_atoms(atoms):
        raise InputError(f"{source} states the charge {total:g} of {atoms.info[FORMULA]}, but has other atoms. {cure}")
    return total


def _has_other_atoms(atoms: Atoms) -> bool:
    return FORMULA in atoms.info and atoms.info[FORMULA] != atoms.get_chemical_formula()


def _is_doublet(atoms: Atoms, source: str) -> bool:
    """By `info["multiplicity"]`. Both spins share a Fermi level, which would let a higher one decay."""
    multiplicity = atoms.info.get("multiplicity", 1)
    if multiplicity not in (1, 2):
        raise InputError(
            f"{source} states the multiplicity {multiplicity}, which cannot be held fixed. Set spin to true for the "
            "moment of the lowest energy, or to false for none."
        )
    return bool(multiplicity == 2)


def completed(given: Mapping[str, Any], atoms: Atoms, source: str) -> Settings:
    """The `given` settings over those of the atoms' calculator or stamp, and over their charge. Before `repeat`."""
    origin = _origin(given, atoms, source)
    taken = origin.settings_under(given)
    if "charge" not in given:
        charge = taken["charge"] if "charge" in taken else stated_charge(atoms, source)
        taken["charge"] = charge * math.prod(make_settings({"repeat": given.get("repeat", (1, 1, 1))}).repeat)
    if "spin" not in given and "spin" not in taken and _is_doublet(atoms, source):
        taken["spin"] = True
    try:
        return make_settings(taken | dict(given))
    except InputError as error:
        make_settings(given)  # its own faults come first
        raise InputError(f"{source} states {_listed(taken)}, which hold unless they are set. {error}") from None


def tell_of_taken(given: Mapping[str, Any], settings: Settings, source: str) -> None:
    taken = settings.model_dump(exclude={*given, *OF_THE_MODEL} - {"basis"}, include=set(PHYSICS))
    if listed := _listed({name: value for name, value in taken.items() if name not in given}):
        _LOG.info(f"As {source} states: {listed}.")


def _listed(values: Mapping[str, Any]) -> str:
    """Those that are not the defaults, without the tables."""
    unusual = {name: value for name, value in values.items() if value != Settings.model_fields[name].default}
    return ", ".join(f"{name} {spelled(value)}" for name, value in unusual.items() if not isinstance(value, dict))


def stamp_for(atoms: Atoms, settings: Settings) -> dict[str, Any]:
    """The stamp of what these settings make of the atoms, with all that the parameter set decides."""
    values = settings.model_dump()
    values |= absolute_paths(values)
    if settings.model == "hartree-fock":
        return stamp(values)
    parameters = _parameters(atoms, values)
    return stamp(values | parameters.resolved, parameters.checksum())


def _parameters(atoms: Atoms, values: Mapping[str, Any]) -> ParameterSet:
    from ..dynamics.setup import options_of  # slow to load, and most inputs name no model
    from ..model.options import ModelOptions
    from ..model.sources.choose import load_parameters

    settings = make_settings({name: value for name, value in values.items() if name in PHYSICS})
    symbols = Atoms(sorted(set(atoms.numbers))).get_chemical_symbols()
    return load_parameters(symbols, options_of(ModelOptions, settings))


def _origin(given: Mapping[str, Any], atoms: Atoms, source: str) -> _Origin:
    calculator = atoms.calc
    stored = isinstance(calculator, SinglePointCalculator)  # results from a file, with the name of what gave them
    if getattr(calculator, "name", "") == "sparsemd":
        names = {"charge", *PHYSICS} if stored else Settings.model_fields
        values = {name: value for name, value in calculator.parameters.items() if name in names}
        return _Origin(atoms, source, make_settings(values, f"In the calculator of {source}"))
    if calculator is not None and not stored and "model" not in given:
        raise InputError(
            f"{source} has the calculator {type(calculator).__name__}, whose forces a run cannot use. Name the model "
            "to use instead, or set atoms.calc = None. ASE's own dynamics take any calculator."
        )
    stamped = make_settings(stamped_settings(atoms.info), f"In the entries sparsemd_... of {source}")
    return _Origin(atoms, source, stamped, "" if _has_other_atoms(atoms) else str(atoms.info.get(CHECKSUM, "")))


@dataclass(frozen=True)
class _Origin:
    """The settings that come with the atoms, and the checksum of their parameters if it is known."""

    atoms: Atoms
    source: str
    settings: Settings
    checksum: str = ""

    def settings_under(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those that the `given` ones neither replace nor leave without a use."""
        old = self.settings
        values = old.model_dump(exclude_unset=True)
        if old.model == "hartree-fock" and old.dynamics == "xl-matrix":
            del values["dynamics"]  # the model's default
        if "model" not in given and "model" in values and old.model != "hartree-fock":
            values["model"] = self._find_model()
        elif "model" in given and values and not self._is_same_model(model := _checked("model", given["model"])):
            values = self._for_another_model(values, model)
        if "dispersion" in given and _checked("dispersion", given["dispersion"]) != old.dispersion:
            values.pop("dispersion_parameters", None)
        rivals = {_RIVALS[name] for name in _RIVALS if given.get(name) is not None}
        values = {name: value for name, value in values.items() if name not in given and name not in rivals}
        used = without_idle(values | dict(given))
        return {name: used[name] for name in values}

    def _gives_same_parameters(self, model: str) -> bool:
        parameters = _parameters(self.atoms, self.settings.model_dump() | {"model": model})
        return self.checksum in ("", short_checksum(parameters.checksum()))

    def _find_model(self) -> str:
        """Where the parameters lie: at their old place, beside the input, or under their name."""
        old = self.settings.model
        name = os.path.basename(old)
        beside = os.path.join(os.path.dirname(os.path.abspath(os.path.expanduser(self.source))), name)
        failures = []
        for model in dict.fromkeys([old, beside, name, store.unshadowed(name)] if self.checksum else [old]):
            try:
                if self._gives_same_parameters(model):
                    return model
                failures.append(f"But {model} gives other parameters. To use them all the same, set model to it.")
            except InputError as error:
                failures.append(str(error))
        raise InputError(f"{self.source} states the model {old}, which holds unless model is set. {failures[0]}")

    def _is_same_model(self, model: str) -> bool:
        old = self.settings.model
        if "hartree-fock" in (model, old) or model == old:
            return model == old
        if not self.checksum:
            first, second = (os.path.basename(os.path.normpath(one)) for one in (model, old))
            return (find(first) or first) == (find(second) or second)
        with contextlib.suppress(InputError):  # the old settings need not suit it
            return self._gives_same_parameters(model)
        return False

    def _for_another_model(self, values: dict[str, Any], model: str) -> dict[str, Any]:
        """Dispersion goes on only if that model has constants for it."""
        values = {name: value for name, value in values.items() if name not in OF_THE_MODEL}
        if self.settings.dispersion != "none":
            try:
                _parameters(self.atoms, {"model": model, "dispersion": self.settings.dispersion})
            except InputError:
                _LOG.info(f"The dispersion {values.pop('dispersion')} of {self.source} stays behind with its model.")
        return values


def _checked(name: str, value: Any) -> Any:
    """One given value in its plain form, whatever goes with it."""
    companions = {"basis": "any"} if str(value).strip().lower() == "hartree-fock" else {}
    return getattr(Settings.model_validate({name: value, **companions}), name)
