"""The leads among many ranks, from their table of contacts alone."""

from types import SimpleNamespace

import numpy as np

from ellpack.leads import ALL, HALF, NONE, Leads


def test_in_a_periodic_box_most_contacts_get_a_lead_and_no_rank_more_work():
    sites = np.indices((5, 4, 4)).reshape(3, -1).T
    apart = abs((sites[:, None] - sites + 2) % (5, 4, 4) - 2)
    noise = np.random.default_rng(0).uniform(0.25, 0.75, (80, 80))
    weights = (apart.max(axis=2) == 1) * 0.2 ** apart.sum(axis=2) * (noise + noise.T)
    largest = np.argsort(-weights)[:, :24]
    table = np.stack([largest, np.take_along_axis(weights, largest, 1)], axis=2).astype(np.float32)
    comm = SimpleNamespace(rank=79, size=80, table=lambda _: table)
    shares = Leads(comm, {}).among(tuple(range(79)))[:, :79]
    signs = (shares == ALL) * 1 - (shares == NONE)
    assert np.array_equal(signs, -signs.T)
    inside = weights[:79, :79]
    assert inside[shares == HALF].sum() < 0.05 * inside.sum()
    excess = (signs * inside).sum(axis=1)[weights[:79, 79] == 0]
    assert abs(excess).max() < 0.1 * weights.sum(axis=1).mean()
