"""The schedule of general queries, against hosts whose reports get lost."""

import random
from collections import Counter, defaultdict
from itertools import pairwise

import pytest

from qoscast.controller.membership.igmp import MAX_GROUPS_PER_PORT, IgmpRouter, Record, RecordType
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MS, SECOND

GROUP, TICK = "239.1.1.1", 50 * MS


class Hosts:
    """They answer as a kernel does: at a random moment within the response time."""

    def __init__(self, switches, ports, groups=0):
        self.router = IgmpRouter([Channel("c", GROUP, Host("h", "source", 1, 1), SECOND)])
        self.ends = [(f"s{switch}", port) for switch in range(switches) for port in range(ports)]
        self.groups = {
            switch_port: [f"239.2.{n // 256}.{n % 256}" for n in range(groups)] for switch_port in self.ends
        }
        self.now, self.loss, self.backlog = 0, 0, False
        self.queries, self.records = [], 0
        self._rng, self._answers = random.Random(1), defaultdict(list)
        for switch_port in self.ends:
            self.router.querier.port_up(switch_port, 0)
        self.run(20)
        self.queries, self.records = [], 0

    def join(self, end, heard):
        self.groups[end].append(GROUP)
        if heard:
            self.router.report(end, [Record(RecordType.TO_EXCLUDE, GROUP)], self.now)

    def run(self, seconds):
        for _ in range(round(seconds * SECOND / TICK)):
            self.now += TICK
            for end in self._answers.pop(self.now, ()):
                if self._rng.random() >= self.loss:
                    records = [Record(RecordType.IS_EXCLUDE, group) for group in self.groups[end]]
                    self.records += len(records)
                    self.router.report(end, records, self.now)
            for query in self.router.querier.tick(self.now, self.backlog):
                self.queries.append((self.now, query))
                wait = TICK * self._rng.randint(1, query.response_time // TICK)
                self._answers[self.now + wait].append(query.switch_port)

    @property
    def members(self):
        return len(self.router.members()["c"])


@pytest.mark.parametrize(("switches", "ports", "seconds"), [(1, 1, 4), (20, 1, 4), (200, 1, 5), (1, 200, 5)])
def test_joins_that_left_no_trace_are_found(switches, ports, seconds):
    hosts = Hosts(switches, ports)
    for switch_port in hosts.ends:
        hosts.join(switch_port, heard=False)
    hosts.run(seconds)
    assert hosts.members == len(hosts.ends)


def test_one_report_of_a_crowd_is_enough_to_find_the_rest_in_a_large_network():
    hosts = Hosts(10, 200)
    for switch_port in hosts.ends[:200]:
        hosts.join(switch_port, heard=switch_port == hosts.ends[0])
    hosts.run(2.6)
    assert hosts.members == 200


def test_a_switch_is_asked_until_its_answers_bring_nothing_new():
    hosts = Hosts(10, 200)
    hosts.loss = 0.3
    for switch_port in hosts.ends[:200]:
        hosts.join(switch_port, heard=switch_port == hosts.ends[0])
    hosts.run(10)
    assert hosts.members == 200
    hosts.queries.clear()
    hosts.run(10)
    assert len(hosts.queries) <= 505


def test_every_switch_is_asked_after_the_controller_has_stalled():
    hosts = Hosts(10, 100)
    for switch_port in hosts.ends[::100]:
        hosts.join(switch_port, heard=False)
    hosts.now += SECOND
    hosts.run(5)
    assert hosts.members == 10


@pytest.mark.parametrize(("switches", "groups"), [(200, 0), (2000, 1), (50, 200)])
def test_a_quiet_network_costs_little_whatever_its_size(switches, groups):
    hosts = Hosts(switches, 1, groups)
    hosts.run(40)
    assert len(hosts.queries) <= 40 * 51 and hosts.records <= 40 * 260
    assert max(Counter(time for time, _ in hosts.queries).values()) <= 3


def test_groups_past_the_limit_are_no_news_and_many_groups_get_more_time():
    hosts = Hosts(1, 1, MAX_GROUPS_PER_PORT + 1)
    hosts.run(10)
    hosts.queries.clear()
    hosts.run(60)
    assert [query.response_time for _, query in hosts.queries] == [10 * SECOND] * 2


def test_a_backlog_holds_back_all_but_the_queries_that_keep_members():
    hosts = Hosts(1, 1)
    hosts.backlog = True
    hosts.join(hosts.ends[0], heard=True)
    hosts.run(400)
    assert [after - before for (before, _), (after, _) in pairwise(hosts.queries)] == [125 * SECOND] * 2


def test_a_port_that_is_down_is_not_asked():
    hosts = Hosts(1, 2)
    hosts.join(hosts.ends[0], heard=True)
    hosts.run(0.5)
    hosts.router.port_down(hosts.ends[0])
    hosts.run(200)
    assert {query.switch_port for _, query in hosts.queries} == {hosts.ends[1]}
