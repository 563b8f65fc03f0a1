"""The toll that keeps traffic through a town centre within a limit."""

import equilib
from equilib.problems import Network, Wardrop

roads = ["west - centre", "centre - east", "west - ring", "ring - east", "ring - centre"]
network = Network(
    tail=[1, 2, 1, 3, 3],
    head=[2, 4, 3, 4, 2],
    capacity=[1800, 1200, 2500, 2500, 900],
    free_flow_time=[6, 5, 9, 9, 3],
)
trips = {(1, 4): 3000, (1, 2): 600, (3, 4): 500}

for title, limits in (("No limit", None), ("At most 1,000 on centre - east", {1: 1000})):
    traffic = Wardrop(network, trips, limits=limits)
    solution = equilib.solve(traffic)
    if not solution.solved:
        raise SystemExit(solution.message)
    flows, tolls = traffic.link_flows(solution.x), traffic.tolls(solution.nu)
    print(f"{title}: {flows @ network.times(flows) / 60:,.0f} hours of driving")
    for road, flow, toll in zip(roads, flows, tolls, strict=True):
        print(f"  {road:14} {flow:6,.0f} cars   toll {toll:4.1f} minutes")
