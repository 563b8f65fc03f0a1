"""Find the tolls on two links that save the most driving time, by gradient steps."""

import matplotlib.pyplot as plt
import numpy as np

import equilib
from equilib.problems import Network

# From node 1 to node 4, through the centre (2) or round the ring road (3).
roads = Network([1, 2, 1, 3, 3], [2, 4, 3, 4, 2], [18, 12, 25, 25, 9], [6, 5, 9, 12, 1])
tolled = np.eye(len(roads))[:, [0, 1]]

model = equilib.Model()
tolls = model.parameter("tolls", [0.0, 0.0])
drivers = model.player("drivers")
flow = drivers.variable("flow", len(roads), lb=0)
minutes = roads.free_flow_time * (1 + 0.15 * (flow / roads.capacity) ** 4)
# Each driver is too small to move a link's time, and so takes it as given.
drivers.minimize((model.given(minutes) + tolled @ tolls) @ flow)
drivers.constrain("balance", roads.incidence() @ flow == [42, -8, 6, -40])
driving = minutes @ flow

path = []
for step in range(40):
    solution = model.solve()
    path.append([*tolls.value, solution.value(driving)])
    if step % 3 == 0:
        print(f"tolls {tolls.value.round(2)} minutes, driving {path[-1][2]:.2f}")
    tolls.value = np.maximum(tolls.value - 0.15 * solution.derivative(driving, tolls), 0)

first, second, total = np.transpose(path)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(first, label="into the centre")
left.plot(second, "--", label="out of the centre")
left.set(xlabel="gradient step", ylabel="toll, in minutes")
left.legend()
right.plot(total)
right.set(xlabel="gradient step", ylabel="total driving time")
figure.savefig("tolls.png", dpi=110)
