"""`Traffic`, at the path that earlier releases documented."""

from equilib.roads.traffic import Traffic

__all__ = ["Traffic"]
