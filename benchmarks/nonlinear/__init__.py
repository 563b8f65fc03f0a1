"""Models beside IPOPT on an equivalent program. Both sides include finding derivatives.

Each builder returns a `model`, a `check` of a solution that does not use equilib, and a `peer` that
returns its answer and its CPU seconds. Our times here are CPU seconds on one thread too.
"""

from contextlib import suppress
from functools import partial
from statistics import geometric_mean, mean, median
from time import process_time

from benchmarks.checks import require
from benchmarks.timing import peak_megabytes


def cases():
    from benchmarks.nonlinear.cars import cars
    from benchmarks.nonlinear.economies import armington, fisher, ramsey
    from benchmarks.nonlinear.energy import community, gas, hobbs

    return {
        "hobbs": hobbs,
        "hobbs-large": partial(hobbs, 118, 8, 2),
        "gas": gas,
        "gas-large": partial(gas, 40, 6, 4),
        "armington": armington,
        "armington-large": partial(armington, 15, 15),
        "ramsey": ramsey,
        "ramsey-markets": partial(ramsey, 300, "markets"),
        "cars": cars,
        "cars-large": partial(cars, 4, 50, "cross"),
        "cars-rollout": partial(cars, form="rollout"),
        "cars-no-guess": partial(cars, guess=False),
        "fisher": fisher,
        "fisher-large": partial(fisher, 60, 60),
        "community": community,
        "community-large": partial(community, 60),
    }


def solved(case):
    began = process_time()
    solution = case.model.solve(threads=1)
    seconds = process_time() - began
    require(solution.solved, solution.message)
    return solution, seconds


def warm_up():
    """Load both sides' libraries."""
    makers = cases()
    for case in makers["cars"](2, 10), makers["hobbs"](10, 2, 1), makers["fisher"](4, 4):
        solved(case)
        case.peer()


def times(make, seeds):
    """Each side's median over the seeds that IPOPT solves. The first answer is checked."""
    pairs = []
    for seed in range(seeds):
        solution, ours = solved(case := make(seed=seed))
        require(seed or case.check(solution) <= 1e-4, f"the check of {case.model!r}")
        with suppress(RuntimeError):
            pairs.append((ours, case.peer()[1]))
    return tuple(map(median, zip(*pairs, strict=True)))


def all_models():
    """The geometric means. Each model's own ratio is printed on the way."""
    warm_up()
    found = {name: times(make, 1 if "large" in name else 5) for name, make in cases().items()}
    print(", ".join(f"{name} {ours / theirs:.2f}" for name, (ours, theirs) in found.items()))
    ours, theirs = map(geometric_mean, zip(*found.values(), strict=True))
    return ours, theirs, ours / theirs, peak_megabytes()


def closed_loop(count, steps=40):
    """The mean step, merging and crossing. IPOPT solves every fifth."""
    warm_up()
    ours, theirs = [], []
    for scene in "merge", "cross":
        case = cases()["cars"](count, scene=scene)
        for step in range(steps):
            solution, seconds = solved(case)
            ours.append(seconds)
            if step % 5 == 0:
                theirs.append(case.peer()[1])
            case.advance(solution)
    return mean(ours), mean(theirs), mean(ours) / mean(theirs), None


def rows():
    yield "16 models, geometric mean", "IPOPT", all_models
    for count in 2, 3, 4:
        yield f"{count} cars, a step of the loop", "IPOPT", partial(closed_loop, count)
