import time
from types import SimpleNamespace

import pytest

from qoscast.apps.discovery.link_prober import FULL_SIZE_TRIES, LinkProber
from qoscast.controller.discovery.probes import FULL_FRAME

NEAR, FAR = ("a", 1), ("b", 1)


@pytest.mark.parametrize(("room", "blamed"), [(FULL_FRAME, False), (FULL_FRAME - 4, True), (0, False)])
def test_the_mtu_is_blamed_only_while_small_probes_get_through(room, blamed):
    def carry(switch, port, frame):
        untagged = frame[:12] + frame[16:] if len(frame) == FULL_FRAME else frame
        if len(frame) <= room:
            prober.record(prober.read(untagged, FAR), FAR, time.monotonic_ns())

    prober = LinkProber(SimpleNamespace(packet_out=carry))
    verdicts = [prober.drops_full_frames(NEAR) for _ in range(FULL_SIZE_TRIES + 1)]
    assert verdicts == [False] * FULL_SIZE_TRIES + [blamed]
