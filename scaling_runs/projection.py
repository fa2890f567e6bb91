"""A model of one step on many ranks, from a run on fewer. docs/clusters.md explains it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from tracing import Trace

_COPY_RATE = 5e9  # assumed: bytes per second from one rank to another on its node
_SUM_ROUND = 5e-6  # assumed: seconds for one round of a sum, beside its message


@dataclass(frozen=True)
class Network:
    latency: float  # s; a message also keeps its two ranks busy for this long, together
    bandwidth: float  # bytes per second of a node's link, each way
    ranks_per_node: int


@dataclass(frozen=True)
class Basis:
    trace: Trace
    own_seconds: float  # of a mean rank and step, on an idle core

    def slowest(self, ranks: int) -> float:
        """The time of the slowest of so many ranks over the mean, if their times scatter normally, as in the trace."""
        seconds = self.trace.seconds
        scatter = seconds.std(axis=0, ddof=1).sum() / seconds.mean(axis=0).sum()
        return 1 + scatter * ndtri((ranks - 0.375) / (ranks + 0.25))  # Blom's mean of the largest

    def leaving(self, ranks: int) -> float:
        """The share of the bytes that leaves a run of so many ranks. Like a surface, it follows that of an eighth."""
        eighth, sent = max(1, self.trace.ranks // 8), self.trace.bytes_to
        group = np.arange(len(sent)) // eighth
        return min(1.0, sent[group[:, None] != group].sum() / sent.sum() * (eighth / ranks) ** (1 / 3))

    def step(self, atoms: int, ranks: int, network: Network) -> dict[str, float]:
        """Seconds by cause. Nothing overlaps."""
        trace, latency = self.trace, network.latency
        growth, link = atoms / ranks / (trace.atoms / trace.ranks), network.bandwidth / network.ranks_per_node
        own, sent = growth * self.own_seconds, growth ** (2 / 3) * trace.bytes_to.sum() / trace.ranks
        several_nodes = ranks > network.ranks_per_node
        leaving = several_nodes * self.leaving(network.ranks_per_node)
        mesh_bytes = growth * trace.mean("collective_bytes")  # nearly all are the mesh's, in one turn or two
        # A transform moves the mesh three times: between bricks and pencils, and in two turns of the pencils.
        mesh = trace.transforms * math.sqrt(ranks) * latency + mesh_bytes / (link if several_nodes else _COPY_RATE)
        return {
            "own_work": own,
            "slowest_rank": own * (self.slowest(ranks) - 1),
            "link": sent * leaving / link,
            "copies_within_the_node": sent * (1 - leaving) / _COPY_RATE,
            "messages": (trace.mean("messages_sent") + trace.swaps) * latency,
            "mesh": 3 * mesh,
            "sums": trace.mean("collectives") * math.log2(ranks) * (latency + _SUM_ROUND),
        }
