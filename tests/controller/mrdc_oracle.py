"""The paper's constraints (1) to (3), and its problem solved by trying everything. In whole milliseconds."""

from itertools import permutations, product

from qoscast.controller.model.units import MS


def feasible(paths, channel):
    """`paths` gives each member's [(link, level), ...] from the source."""
    for path in paths.values():
        if sum(level for _, level in path) > channel.delay_bound:
            return False
        for link, level in path:
            if level < link.delay or (not link.hold_step and level != link.delay):
                return False
    for u, v in permutations(paths.values(), 2):
        split = next((i for i, (a, b) in enumerate(zip(u, v, strict=False)) if a != b), min(len(u), len(v)))
        late = sum(level for _, level in u[split:])
        early = sum(level - link.jitter for link, level in v[split:])
        if late - early > channel.variation_bound:
            return False
    return True


def price(link, level):
    return min((each.cost for each in link.levels if each.delay <= level), default=link.cost)


def paths_of(network, tree):
    """To every switch on the tree."""
    switches = [*tree.roots, *tree.arc_into]
    return {
        each: [(network.arcs[arc.switch_port], arc.delay) for arc in tree.path_to(each)] for each in switches
    }


def cheapest_join(network, tree, member, channel):
    """The least cost of any feasible branch, or None."""
    paths = paths_of(network, tree) or {channel.source.switch: []}
    members = {switch: paths[switch] for switch, _ in tree.members}
    if member in paths:
        return 0 if feasible(members | {member: paths[member]}, channel) else None
    costs = []
    for start, above in paths.items():
        room = channel.delay_bound - sum(level for _, level in above)
        for route in _routes(network, start, member, set(paths), room):
            spare = room - sum(link.delay for link in route)
            for extras in product(*(range(0, spare + 1 if link.hold_step else 1, MS) for link in route)):
                branch = [(k, k.delay + extra) for k, extra in zip(route, extras, strict=True)]
                if sum(extras) <= spare and feasible(members | {member: above + branch}, channel):
                    costs.append(sum(price(*step) for step in branch))
    return min(costs, default=None)


def _routes(network, start, end, avoid, room):
    if start == end:
        yield []
        return
    for arc in network.arcs.values():
        if arc.switch == start and arc.peer not in avoid and (left := room - arc.delay) >= 0:
            yield from ([arc, *rest] for rest in _routes(network, arc.peer, end, avoid | {arc.peer}, left))
