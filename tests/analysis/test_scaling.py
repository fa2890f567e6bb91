import numpy as np
import pytest

from sparsemd.analysis.scaling import Point, compact_repeat, outcome, plan, scaling_page, study_rows


def test_each_study_has_its_runs():
    sizes, ranks = [2, 4, 16], [2, 3, 8]
    assert plan("size", sizes, ranks) == [(2, 2), (4, 2), (16, 2)]
    assert plan("strong", sizes, ranks) == [(16, 2), (16, 3), (16, 8)]
    assert plan("weak", sizes, ranks) == [(2, 2), (3, 3), (8, 8)]


@pytest.mark.parametrize(
    ("size", "widths", "expected"),
    [(8, [9, 9, 9], (2, 2, 2)), (12, [9, 9, 9], (3, 2, 2)), (7, [9, 8, 9], (1, 7, 1)), (4, [5, 5, 20], (2, 2, 1))],
)
def test_supercells_are_compact(size, widths, expected):
    assert compact_repeat(size, np.array(widths)) == expected


def test_efficiencies_follow_amdahls_law_and_a_failure_is_shown():
    points = plan("strong", [1], [1, 2, 4, 8])
    results = {point: {"atoms": 300, "seconds_per_step": 0.2 + 0.8 / point.ranks} for point in points[:3]}
    assert outcome(study_rows("strong", points, results)).findings[0].text.endswith("are 2.50 times as fast as 1.")
    rows = study_rows("strong", points, results | {Point(1, 8): {"failure": "<Out> of memory"}})
    assert [row["efficiency"] for row in rows] == pytest.approx([1, 1 / 1.2, 1 / 1.6, None])
    assert outcome(rows).conclusion.grade == "bad"
    assert b"&lt;Out&gt; of memory" in scaling_page(rows, "").html()


@pytest.mark.parametrize(
    ("mode", "seconds", "others", "doubt"),
    [
        ("size", [1, 2.1, 3.9], {}, None),
        ("size", [1, 1.2, 1.8], {}, "is too small"),  # the time per atom changes by -55 %
        ("size", [1, 4, 4], {}, "falls to 50%"),
        ("size", [1, 2, 4], {"solver": "dense"}, "differ in their solver"),
        ("size", [1, 2, 4], {"kpoints": "2 2 2"}, "differ in their kpoints"),
        ("strong", [4, 2, 1], {}, None),
        ("strong", [9, 2, 1], {}, "slowed by something else"),
        ("strong", [4, 2, 1], {"threads": 5}, "more threads than the 4 cores"),
    ],
)
def test_a_study_is_good_only_if_all_its_runs_are_alike_and_near_the_ideal(mode, seconds, others, doubt):
    points = [Point(count, 1) if mode == "size" else Point(1, count) for count in (1, 2, 4)]
    usual = {"solver": "sparse", "kpoints": "1 1 1", "threads": 1}
    results = {
        point: usual | {"atoms": 96 * point.size, "seconds_per_step": time}
        for point, time in zip(points, seconds, strict=True)
    }
    results[points[0]] |= others
    banner = outcome(study_rows(mode, points, results), cores=4)
    assert banner.conclusion.grade == ("caution" if doubt else "good")
    assert not doubt or doubt in banner.findings[0].text
