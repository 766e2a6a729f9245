import pytest

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.units import MBIT, MS
from tests.networks import network_of
from tests.qoscast.web.simulated import Rig

NETWORK = network_of("s-a:2 a-m:3 s-b:4:2 b-m:4:2 m-far:30")
VIDEO = Channel("video", "239.1.1.1", NETWORK.host("s"), 20 * MS, 2 * MBIT, "acsp", protect=True)


@pytest.fixture(scope="session")
def shared_rig(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("web"), NETWORK, [])
    yield rig
    rig.close()


@pytest.fixture
def rig(shared_rig):
    """One channel, with m served through a, and far refused."""
    with shared_rig.acting() as sim:
        for link in NETWORK.links:
            sim.set_link(link, True)
        for name in list(sim.control_plane.channels):
            sim.control_plane.remove_channel(name)
    with shared_rig.acting() as sim:
        sim.control_plane.add_channel(VIDEO)
    for host in "m", "far":
        shared_rig.join("video", host)
    shared_rig.catch_up()
    return shared_rig
