"""From the settings `dispersion` and `dispersion_parameters`, and what is published for a set, to the constants."""

from __future__ import annotations

from ...errors import InputError
from ..options import ModelOptions
from ..parameters import ParameterSet
from .dispersion_figures import form_of

# The constants of each form. Those with a value are the method's own, and the others are fitted to a model.
_CONSTANTS: dict[str, dict[str, float | None]] = {
    "d3-bj": {"s6": 1.0, "s8": None, "a1": None, "a2": None},
    "d3-zero": {"s6": 1.0, "s8": None, "sr6": None, "sr8": 1.0, "alpha6": 14.0},
    "uff": {},
}
_SPELLINGS = {"rs6": "sr6", "rs8": "sr8", "alp": "alpha6", "alp6": "alpha6", "alpha": "alpha6"}
# Wider than all published fits, a few of which have s8 or a1 below zero.
_RANGES = {
    "s6": (0, 10),
    "s8": (-3, 20),
    "a1": (-0.2, 3),
    "a2": (0, 20),
    "sr6": (0.3, 10),
    "sr8": (0.3, 10),
    "alpha6": (8, 60),
}
_LEAST_RADIUS = 1.0  # bohr, of Becke and Johnson's damping
_ROOT_RATIOS = (2.7, 20.0)  # bohr; √(C8/C6) of all pairs lies between these

_D3 = "S. Grimme, J. Antony, S. Ehrlich and H. Krieg, J. Chem. Phys. 132, 154104 (2010)"
_CITATIONS = {
    "d3-bj": f"{_D3}, and S. Grimme, S. Ehrlich and L. Goerigk, J. Comput. Chem. 32, 1456 (2011)",
    "d3-zero": _D3,
    "uff": "A. K. Rappé et al., J. Am. Chem. Soc. 114, 10024 (1992), and L. Zhechkov et al., J. Chem. Theory Comput. "
    "1, 841 (2005)",
}


def given_constants(options: ModelOptions) -> dict[str, float]:
    """The user's, checked and in our spelling."""
    form, known, given = options.dispersion, _CONSTANTS[options.dispersion], dict[str, float]()
    for key, value in options.dispersion_parameters.items():
        name = _SPELLINGS.get(key.strip().lower(), key.strip().lower())
        if name == "s9":
            if value != 0:
                raise InputError(
                    "The three-body term of D3 is not supported. Remove s9 from dispersion_parameters, or set it to 0."
                )
            continue
        if name not in known:
            raise InputError(f"dispersion_parameters has the unknown key {key!r}. {form} takes {', '.join(known)}.")
        if name in given:
            raise InputError(f"dispersion_parameters gives {name} twice, the second time as {key!r}. Remove one.")
        low, high = _RANGES[name]
        if not low <= value <= high:
            unit = " bohr" if name == "a2" else ""
            raise InputError(f"In dispersion_parameters, {key} is {value:g}. Set it between {low} and {high}{unit}.")
        given[name] = float(value)
    return given


def added(parameters: ParameterSet, given: dict[str, float], options: ModelOptions) -> ParameterSet:
    """The set with its dispersion. What is not `given` is as published for the set."""
    form, published = options.dispersion, parameters.published_dispersion.get(options.dispersion, {})
    found = _CONSTANTS[form] | published.get("constants", {}) | given
    if missing := [name for name, value in found.items() if value is None]:
        raise InputError(
            f"No constants of {form} are known for the model {options.model}. Give {', '.join(missing)} in "
            f"dispersion_parameters{' (a2 in bohr)' if 'a2' in missing else ''}, "
            "or set dispersion to uff, which needs no fit."
        )
    constants = {name: float(value) for name, value in found.items()}
    if form == "d3-bj" and min(constants["a1"] * root + constants["a2"] for root in _ROOT_RATIOS) < _LEAST_RADIUS:
        raise InputError(
            f"With a1 = {constants['a1']:g} and a2 = {constants['a2']:g} bohr in dispersion_parameters, nothing damps "
            "the attraction of close atoms. Set larger ones: fits have a1 near 0.5 and a2 near 4."
        )
    parameters.dispersion = form_of(form, [element.symbol for element in parameters.elements], constants)
    parameters.tables["dispersion_parameters"] = constants

    note = f"Dispersion {form}"
    if constants:
        note += f", without the three-body term: {', '.join(f'{name} {value:g}' for name, value in constants.items())}"
    if taken := [name for name, value in published.get("constants", {}).items() if constants[name] == value]:
        note += f" ({', '.join(taken)}: {published['source']})"
    parameters.notes.append(f"{note}. Cite {_CITATIONS[form]}.")
    return parameters
