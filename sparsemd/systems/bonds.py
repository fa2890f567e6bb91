"""Mayer's bond orders, from their terms on each rank to one list."""

from __future__ import annotations

import numpy as np

BOND_ORDER_FLOOR = 0.1
Bonds = tuple[np.ndarray, np.ndarray]  # (bonds, 2) ids, and the orders


def summed(pairs: np.ndarray, terms: np.ndarray) -> Bonds:
    """Each pair once, in ascending order."""
    keys, places = np.unique(pairs[:, 0].astype(np.int64) << 32 | pairs[:, 1], return_inverse=True)
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1), np.bincount(places, terms, len(keys)).astype(float)


def merged_bonds(parts: list[Bonds]) -> Bonds:
    """Those above BOND_ORDER_FLOOR, from all ranks' parts."""
    pairs, orders = summed(*map(np.concatenate, zip(*parts, strict=True)))
    return pairs[orders > BOND_ORDER_FLOOR], orders[orders > BOND_ORDER_FLOOR]
