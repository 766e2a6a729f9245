"""The formats that are columns of text, which only their content tells apart."""

from dataclasses import replace

from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats import edgelist, inet, matrix, networkx_edgelist, repetita
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder


def read(saved: DecodedText) -> TopologyBuilder:
    saved = replace(saved, text=saved.text.replace("\u200b", "").replace("\ufeff", ""))
    if repetita.fits(saved):
        return repetita.read(saved)
    if networkx_edgelist.fits(saved):
        return networkx_edgelist.read(saved)
    if inet.fits(saved):
        return inet.read(saved)
    return matrix.read_if_matrix(saved) or edgelist.read(saved)
