"""Connecting: from some addresses to one cluster's route map."""

from __future__ import annotations

import queue
import re
import time
from collections import Counter

import grpc

from . import _proto
from ._deadline import Deadline
from ._errors import InvalidError, final_error
from ._peer import Peer

# How long the first answer waits for others, in case it came from a stray server of another cluster.
_SECOND_OPINIONS = 0.2
_PAUSE = 0.05
_MAX_CAUSES = 5
# gRPC tells these apart from a broken connection only in words. Any other wording is retried until the deadline.
_TLS_MISMATCH = re.compile("CERTIFICATE_VERIFY_FAILED|WRONG_VERSION_NUMBER|Hostname Verification|in peer certificate")

Answers = dict[Peer, _proto.GetRouteMapResponse]


def discover(seeds: list[Peer], deadline: Deadline) -> Answers:
    """The answers of the cluster with the most addresses, and of equals the one that was listed first."""
    patience = 0.5
    while deadline.left() > 0:
        answers = _ask_all(seeds, min(patience, deadline.left()))
        if answers:
            votes = Counter(answers[seed].route_map.cluster_id for seed in seeds if seed in answers)
            chosen = max(votes, key=votes.__getitem__)
            return {seed: answer for seed, answer in answers.items() if answer.route_map.cluster_id == chosen}
        for seed in seeds:
            if error := final_error(seed.failure):
                raise error
            if _TLS_MISMATCH.search(seed.failure.message):
                advice = "check that the server has TLS, and a certificate for this name that tls_ca has signed"
                raise InvalidError(f"the TLS handshake failed; {advice} ({seed.failure.message})")
        patience *= 1.5
        time.sleep(min(_PAUSE, deadline.left()))
    raise deadline.missed(unreachable(seeds))


def unreachable(peers: list[Peer]) -> str:
    return f"cannot reach a server ({'; '.join(peer.failure.message for peer in peers[:_MAX_CAUSES])})"


def _ask_all(seeds: list[Peer], patience: float) -> Answers:
    ended: queue.SimpleQueue[grpc.Future[_proto.GetRouteMapResponse]] = queue.SimpleQueue()
    asked = {seed.ask_for_map(patience): seed for seed in seeds}
    for future in asked:
        future.add_done_callback(ended.put)
    answers: Answers = {}
    votes: Counter[str] = Counter()
    wait = Deadline(patience)
    try:
        for _ in seeds:
            future = ended.get(timeout=wait.left())
            seed = asked[future]
            if error := future.exception():
                seed.lost(seed.explain(error))
                continue
            answers[seed] = future.result()
            votes[answers[seed].route_map.cluster_id] += 1
            if 2 * max(votes.values()) > len(seeds):
                break
            wait = Deadline(min(wait.left(), _SECOND_OPINIONS))
    except queue.Empty:
        pass
    finally:
        for future in asked:
            future.cancel()
    return answers
