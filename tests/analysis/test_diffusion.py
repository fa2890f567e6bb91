import numpy as np
import pytest
from scipy.linalg import expm

from sparsemd.analysis.diffusion import read_diffusion
from sparsemd.geometry.fixed import Fixed


class Walk:
    """Frames 10 fs apart, in a cell that swells by a tenth about its mean, and drifts as a whole."""

    periodic, fixed = True, None
    numbers, masses = np.repeat([1, 8, 14], 300), np.repeat([1.0, 16, 28], 300)

    def __init__(self, count):
        generator = np.random.default_rng(2)
        noise = generator.normal(size=(count, 900, 3))
        steps = np.sqrt(2 * 0.01 * np.repeat([2.0, 0.2, 0], 300))[:, None] * noise  # D in Å²/ps
        rattle = 0.1 * generator.normal(size=noise.shape)
        self._paths = generator.uniform(0, 40, (900, 3)) + steps.cumsum(axis=0) + rattle
        self._scales = np.linspace(0.95, 1.05, count)

    def frame_time(self, index):
        return 10.0 * index

    def frame_part(self, index, name):
        return self._scales[index] * (np.eye(3) * 40 if name == "cell" else self._paths[index] + 0.05 * index)


def test_random_walks_give_their_constants_and_a_solid_gives_none():
    found = read_diffusion(Walk(200), range(200))
    for symbol, constant in (("H", 2e-4), ("O", 2e-5)):
        assert found.constants[symbol].low < constant < found.constants[symbol].high < 1.25 * constant
    assert np.isnan(found.constants["Si"].value) and found.exponents["Si"] < 0.1
    assert found.curves.columns["Si"][0] == pytest.approx(6 * 0.1**2, rel=0.02)


class Flow:
    """Brownian atoms with D = 1 Å²/ps in their free directions, carried by a flow of this gradient, in 1/ps."""

    periodic = True
    numbers, masses = np.full(600, 18), np.full(600, 40.0)

    def __init__(self, count, gradient=(0, 0, 0), fixed=None):
        self.fixed, generator = fixed, np.random.default_rng(3)
        half = expm(0.005 * np.broadcast_to(gradient, (3, 3)))
        kicks = np.sqrt(2 * 0.01) * generator.normal(size=(count, 600, 3))
        if fixed is not None:
            kicks = np.einsum("axy,fay->fax", fixed.projectors[fixed.kinds], kicks)
        self._parts = {"positions": [generator.uniform(0, 30, (600, 3))], "cell": [30 * np.eye(3)]}
        for kick in kicks:
            self._parts["positions"].append((self._parts["positions"][-1] @ half + kick) @ half)
            self._parts["cell"].append(self._parts["cell"][-1] @ half @ half)

    def frame_time(self, index):
        return 10.0 * index

    def frame_part(self, index, name):
        return self._parts[name][index]


def shear(rate):
    return [[0, 0, 0], [rate, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("count", "gradient"),
    [(200, shear(5)), (1300, shear(50)), (200, np.diag([1, -0.5, -0.5])), (200, np.diag([0, 0, -1]))],
)
def test_the_flow_of_the_cell_is_no_diffusion(count, gradient):
    assert read_diffusion(Flow(count, gradient), range(count)).constants["Ar"].value == pytest.approx(1e-4, rel=0.06)


def test_frames_that_a_shear_has_torn_apart_give_no_constant():
    assert np.isnan(read_diffusion(Flow(50, shear(300)), range(50)).constants["Ar"].value)


@pytest.mark.parametrize("free", [(0, 0, 0), (1, 1, 0), (0, 0, 1)])
def test_atoms_count_in_their_free_directions_only(free):
    fixed = Fixed(np.repeat([0, 1], 300), np.array([np.eye(3), np.diag(free)]))
    assert read_diffusion(Flow(200, fixed=fixed), range(200)).constants["Ar"].value == pytest.approx(1e-4, rel=0.08)


def test_the_atoms_of_one_molecule_are_one_sample():
    flow = Flow(100)
    found = [read_diffusion(flow, range(100), roots).constants["Ar"] for roots in (np.arange(600), np.zeros(600))]
    assert found[0].value == pytest.approx(found[1].value) and found[0].margin > 0 and np.isnan(found[1].margin)
