"""One network of three switches, in as much detail as each format can hold."""

import json

from qoscast.controller.model.units import MBIT, MS

REPETITA = """\
NODES 3
label x y
Oslo 10.75 59.91
Umeå 20.26 63.83
Turku 22.27 60.45

EDGES 4
label src dest weight bw delay
e0 0 1 7 40000 2500
e1 1 0 7 40000 2500
e2 1 2 3 2500000 4000
e3 2 1 3 2500000 4000
"""
DOT = """\
/* The north. */
graph "north" {
  node [shape=box];
  edge [bandwidth="40Mbit"]
  Oslo -- "Umeå" [delay=2500us; weight=7]  // The old cable.
  subgraph cluster_east { Turku [pos="3,4!", name=x] }
  Umeå:e -- Turku [delay="4 ms", bandwidth=2500][cost=3];
}
"""
PAJEK = """\
% The north.
*Network north
*Vertices 3
 1 "Oslo" 0.1 0.5 0.5
 2 "Umeå" 0.4 0.1 0.5 ic Red
 3 "Turku" 0.4 0.5 0.5
*Arcs
*Edges
 1 2 7 c Blue
 2 3 3
"""
GEXF = """\
<?xml version="1.0" encoding="UTF-8"?>
<gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://gexf.net/1.3/viz" version="1.3"><graph>
<attributes class="node"><attribute id="0" title="terminal" type="boolean"/></attributes>
<attributes class="edge"><attribute id="0" title="delay" type="double"/>
<attribute id="1" title="bandwidth" type="double"><default>40</default></attribute></attributes>
<nodes><node id="0" label="Oslo"><viz:position x="1" y="2" z="0"/></node><node id="1" label="Umeå"/>
<node id="2" label="Turku"><attvalues><attvalue for="0" value="true"/></attvalues></node></nodes>
<edges><edge source="0" target="1" weight="7"><attvalues><attvalue for="0" value="2.5"/></attvalues></edge>
<edge source="1" target="2" weight="3">
<attvalues><attvalue for="0" value="4"/><attvalue for="1" value="2500"/></attvalues></edge></edges>
</graph></gexf>
"""
NETWORKX = """\
Oslo Umeå {'weight': 7, 'delay': np.float64(2.5), 'bw': 40}
Umeå Turku {'weight': 3, 'delay': '4ms', 'bw': 2500, 'length': nan}
"""
MATRIX = ",Oslo,Umeå,Turku\nOslo,0,2.5,0\nUmeå,2.5,0,4\nTurku,0,4,0\n"
INET = "3 2\n0\t0\t0\n1\t300\t400\n2\t300\t500\n0\t1\t7\n1\t2\t3\n"
COUNTED = "3 2\nOslo Umeå 2.5\nUmeå Turku 4\n"
PYTHON = """\
from mininet.topo import Topo


class North(Topo):
    def build(self):
        oslo, umea, turku = map(self.addSwitch, ["Oslo", "Umeå", "Turku"])
        self.addLink(oslo, umea, bw=40, delay="2.5ms", jitter="1ms", loss=2, max_queue_size=80)
        self.addLink(umea, turku, bw=2500, delay="4ms")
        self.addLink(self.addHost("studio"), oslo)
        self.addLink(turku, self.addHost("h1"))


topos = {"north": North}
"""
MINIEDIT = json.dumps(
    {
        "application": {"ipBase": "10.0.0.0/8", "switchType": "ovs"},
        "controllers": [{"opts": {"hostname": "c0"}, "x": "5.0", "y": "5.0"}],
        "hosts": [
            {"number": str(n), "opts": {"hostname": name, "nodeNum": n, "sched": "host"}, "x": "9", "y": "9"}
            for n, name in enumerate(["studio", "h1"], 1)
        ],
        "links": [
            {"src": "studio", "dest": "Oslo", "opts": {}},
            {"src": "Turku", "dest": "h1", "opts": {}},
            {
                "src": "Oslo",
                "dest": "Umeå",
                "opts": {"bw": 40, "delay": "2.5ms", "jitter": "1ms", "loss": 2, "max_queue_size": 80},
            },
            {"src": "Umeå", "dest": "Turku", "opts": {"bw": 2500, "delay": "4ms"}},
        ],
        "switches": [
            {
                "number": str(n),
                "opts": {"controllers": ["c0"], "hostname": name, "sflow": "0", "switchType": "default"},
                "x": f"{100 * n}.0",
                "y": "50.0",
            }
            for n, name in enumerate(["Oslo", "Umeå", "Turku"], 1)
        ],
        "version": "2",
    },
    indent=4,
    ensure_ascii=False,
)
SAMPLES = {
    "north.graph": REPETITA,
    "north.dot": DOT,
    "north.net": PAJEK,
    "north.gexf": GEXF,
    "north.edgelist": NETWORKX,
    "matrix.csv": MATRIX,
    "inet.txt": INET,
    "counted.txt": COUNTED,
    "north.py": PYTHON,
    "north.mn": MINIEDIT,
}


def links(network):
    arcs = (link.forward for link in network.links)
    return [(arc.switch, arc.peer, arc.delay / MS, arc.bandwidth / MBIT, arc.cost) for arc in arcs]
