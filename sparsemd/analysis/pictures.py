"""Pictures of atoms: a frame in balls and sticks, structural formulas, and a network of those. Lengths are inches."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols, covalent_radii
from ase.data.colors import jmol_colors

from .chemistry.identity import Identity
from .chemistry.lewis import Lewis, layout
from .chemistry.network import Network
from .chemistry.snapshot import Snapshot
from .drawing import INK, PALETTE

_WIDTH = 11.6
_CARD = np.array([1.42, 1.32])
_LETTERS = {7: "#2150c8", 8: "#d02020", 16: "#a88400", 15: "#d96a00", 9: "#2a9a2a", 17: "#2a9a2a"}
_CORNERS = np.array(
    [(np.cos(angle), np.sin(angle)) for angle in np.radians([45, 135, 90, -45, -135, -90])]
)  # for a charge
_CIRCLE = np.array([(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, 2 * np.pi, 20, endpoint=False)])


def _canvas(figure: Any, height: float) -> Any:
    figure.set_size_inches(_WIDTH, height)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, _WIDTH), ylim=(0, height))
    axes.set_axis_off()
    return axes


def _balls_and_sticks(shot: Snapshot, places: np.ndarray, scale: float) -> Any:
    """Half a bond has its atom's colour, and what is further away is paler. `places` has the depth last."""
    from matplotlib.collections import PolyCollection

    radii = (0.14 + 0.26 * covalent_radii[shot.numbers]) * scale
    own, other = np.vstack([shot.bonds, shot.bonds[:, ::-1]]).T
    start, middle = places[own], (places[own] + places[other]) / 2
    across = (middle - start)[:, 1::-1] * (1, -1)
    across *= 0.085 * scale / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-9)
    sticks = np.stack([start[:, :2] + across, middle[:, :2] + across, middle[:, :2] - across, start[:, :2] - across], 1)
    shapes = [*(places[:, None, :2] + radii[:, None, None] * _CIRCLE), *sticks]
    depths = np.concatenate([places[:, 2], np.minimum(start[:, 2], middle[:, 2]) - 1e-6])
    haze = 0.5 * ((depths.max() - depths) / max(np.ptp(depths), 8 * scale))[:, None]
    colours = jmol_colors[np.minimum(np.concatenate([shot.numbers, shot.numbers[own]]), len(jmol_colors) - 1)]
    order = np.argsort(depths, kind="stable")
    return PolyCollection(
        [shapes[place] for place in order],
        facecolors=(colours + haze * (1 - colours))[order],
        edgecolors=np.repeat(0.15 + 1.1 * haze, 3, axis=1)[order],
        linewidths=min(0.5, 3 * scale),
        rasterized=True,
    )


def draw_frames(shots: Sequence[Snapshot], figure: Any) -> None:
    """Side by side, on one scale."""
    from matplotlib.collections import LineCollection

    seen = [np.vstack([shot.positions, shot.edges.reshape(-1, 3)]) @ shot.view.T for shot in shots]
    extent = np.max([np.ptp(points[:, :2], axis=0) for points in seen], axis=0) + 1.5
    scale = min(0.6, *(np.array([_WIDTH / 2 - 0.3, 4.6]) / extent))
    axes = _canvas(figure, height := extent[1] * scale + 0.75)
    for number, (shot, points) in enumerate(zip(shots, seen, strict=True)):
        centre = (_WIDTH * (number + 0.5) / len(shots), height / 2, 0)
        places = (points - (points.min(axis=0) + points.max(axis=0)) / 2) * scale + centre
        edges = places[len(shot.atoms) :, :2].reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(edges), colors="#98a2ae", linewidths=0.8, zorder=0))
        axes.add_collection(_balls_and_sticks(shot, places[: len(shot.atoms)], scale))
        axes.text(centre[0], height - 0.18, f"{shot.time:g} ps", ha="center", va="center")
    present = np.unique(np.concatenate([shot.numbers for shot in shots]))[:18]
    for x, element in zip(_WIDTH / 2 + 0.6 * (np.arange(len(present)) - len(present) / 2 + 0.4), present, strict=True):
        axes.plot(x, 0.16, "o", color=jmol_colors[min(element, len(jmol_colors) - 1)], mec=INK, mew=0.5, ms=9)
        axes.text(x + 0.12, 0.15, chemical_symbols[element], va="center")


def _formula(axes: Any, structure: Lewis, centre: np.ndarray, room: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    places = layout(structure)
    places = places[:, ::-1] if np.ptp(places[:, 1]) > np.ptp(places[:, 0]) else places
    scale = min(0.34, *(room / (np.ptp(places, axis=0) + 0.7)))
    places = (places - (places.min(axis=0) + places.max(axis=0)) / 2) * scale + centre
    lines = []
    for (start, end), order in zip(places[structure.bonds], structure.orders, strict=True):
        along = (end - start) / max(np.linalg.norm(end - start), 1e-9) * scale
        for offset in np.arange(order) - (order - 1) / 2:
            lines.append(np.array([start + 0.27 * along, end - 0.27 * along]) + 0.13 * offset * along[::-1] * (1, -1))
    axes.add_collection(LineCollection(lines, colors=INK, linewidths=min(1.0, 4 * scale), zorder=4))
    first, second = np.vstack([structure.bonds, structure.bonds[:, ::-1]]).T
    for atom, (place, number) in enumerate(zip(places, structure.numbers, strict=True)):
        style = {"color": _LETTERS.get(number, INK), "zorder": 5, "ha": "center", "va": "center_baseline"}
        axes.text(*place, chemical_symbols[number], size=33 * scale, **style)
        charge = int(structure.charges[atom])
        sign = str(abs(charge)) * (abs(charge) > 1) + "+" * (charge > 0) + "−" * (charge < 0)
        if marks := "•" * structure.unpaired[atom] + sign:
            crowding = (_CORNERS @ (places[second[first == atom]] - place).T / scale).max(axis=1, initial=0.6)
            axes.text(*place + 0.34 * scale * _CORNERS[crowding.argmin()], marks, size=25 * scale, **style)


def _card(axes: Any, identity: Identity, centre: np.ndarray) -> None:
    """A species with its label and its name."""
    from matplotlib.patches import FancyBboxPatch

    corner = centre - _CARD / 2
    axes.add_patch(
        FancyBboxPatch(corner, _CARD[0], _CARD[1], "round,pad=0,rounding_size=0.07", fc="w", ec="#c5ccd5", zorder=3)
    )
    centred = {"ha": "center", "va": "center", "zorder": 5}
    if not identity.is_molecule:
        axes.text(*centre, textwrap.fill(identity.species.label, 17, max_lines=6), size=8.5, **centred)
        return
    _formula(axes, identity.structure, centre + (0, 0.17), _CARD - (0.08, 0.4))
    axes.text(centre[0], corner[1] + 0.27, identity.species.marked(identity.marks), size=8.5, weight="bold", **centred)
    axes.text(centre[0], corner[1] + 0.11, identity.name, size=7.5 if len(identity.name) < 22 else 6.7, **centred)


def draw_species(identities: Sequence[Identity], figure: Any) -> None:
    pitch = _CARD + 0.2
    across = int(_WIDTH / pitch[0])
    axes = _canvas(figure, height := -(-len(identities) // across) * pitch[1])
    for number, identity in enumerate(identities):
        row, column = divmod(number, across)
        _card(axes, identity, np.array([(column + 0.5) * pitch[0], height - (row + 0.5) * pitch[1]]))


def _on_border(centre: np.ndarray, towards: np.ndarray) -> np.ndarray:
    return centre + (towards - centre) / np.abs((towards - centre) / (_CARD / 2 + 0.03)).max()


def draw_network(network: Network, identities: Mapping[int, Identity], figure: Any) -> None:
    """From left to right. An arrow bends to pass between the species in its way."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    columns, pitch = network.columns, _CARD[1] + 0.5
    axes = _canvas(figure, height := max(map(len, columns)) * pitch + 0.1)
    step = min(3.0, (_WIDTH - _CARD[0] - 0.1) / max(len(columns) - 1, 1))
    centres = {
        place: np.array([_WIDTH / 2, height / 2])
        + (step * (x - (len(columns) - 1) / 2), pitch * ((len(own) - 1) / 2 - y))
        for x, own in enumerate(columns)
        for y, place in enumerate(own)
    }
    for place, centre in centres.items():
        _card(axes, identities[place], centre)
    share, labels = np.linspace(0, 1, 41)[:, None], [np.full(2, -1.0)]
    most = max(path.forward for path in network.paths)
    for path in network.paths:
        start, end, curves = centres[path.source], centres[path.target], []
        others = np.array([*(centres[one] for one in centres if one not in (path.source, path.target)), (-9, -9)])
        for bend in sorted(np.linspace(-3.5, 3.5, 29), key=abs):
            control = (start + end) / 2 + bend * (end - start)[::-1] * (1, -1) / np.linalg.norm(end - start)
            knots = np.array([_on_border(start, control), control, _on_border(end, control)])
            curve = (1 - share) ** 2 * knots[0] + 2 * share * (1 - share) * knots[1] + share**2 * knots[2]
            hidden = (np.abs(curve[:, None] - others) < _CARD / 2 + 0.04).all(axis=2).any(axis=1)
            hidden |= (curve < 0.05).any(axis=1) | (curve > (_WIDTH - 0.05, height - 0.05)).any(axis=1)
            curves.append((hidden.sum(), knots, curve[8:-8][~hidden[8:-8]]))
        _, knots, visible = min(curves, key=lambda one: one[0])
        style: dict[str, Any] = {
            "lw": 0.8 + 3.2 * path.forward / most,
            "color": PALETTE[0],
            "alpha": 0.75,
            "mutation_scale": 13,
        }
        axes.add_patch(FancyArrowPatch(path=Path(knots, [1, 3, 3]), arrowstyle="-|>", joinstyle="miter", **style))
        spots = sorted([*visible, knots[0]], key=lambda spot: np.linalg.norm(spot - np.mean([*visible, knots[0]], 0)))
        clearance = np.linalg.norm(np.array(spots)[:, None] - labels, axis=2).min(axis=1, initial=0.35)
        labels.append(spots[int(np.argmax(clearance))])
        text = f"{path.forward:,}" + (f" ({path.backward:,})" if path.backward else "")
        box = {"boxstyle": "round,pad=0.15", "fc": "w", "ec": "none", "alpha": 0.9}
        axes.text(*labels[-1], text, size=8.5, ha="center", va="center", bbox=box, zorder=6)
