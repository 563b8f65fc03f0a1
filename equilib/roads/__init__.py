"""Traffic assignment: road networks, their files, and the equilibrium of their traffic."""

from equilib.roads.assignment import assign
from equilib.roads.files import read_network, read_nodes, read_trips
from equilib.roads.network import Network
from equilib.roads.traffic import Traffic

__all__ = ["Network", "Traffic", "assign", "read_network", "read_nodes", "read_trips"]
