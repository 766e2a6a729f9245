"""One moment of the network, as the API's bodies."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from importlib.metadata import version

from qoscast.apps.rpc.snapshot import ChannelView, HopView, MemberView
from qoscast.controller.model.channel import MemberState, switch_down_reason
from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import Arc, SwitchPort, natural_key
from qoscast.controller.model.units import MBIT, SECOND, in_ms, in_seconds
from qoscast.mininet_topos.runner.receiver_stats import StatsSample
from qoscast.mininet_topos.scenarios.scenario import Stream
from qoscast.mininet_topos.scenarios.writer import settings_of
from qoscast.web import models
from qoscast.web.collector.poller import Poller
from qoscast.web.names import hop, host_name, link_id

VERSION = version("qoscast")
MAX_SAMPLE_AGE = 10 * SECOND
"""If the lab does not answer, its last figures must not pass for live ones."""


class NotFoundError(InputError):
    """The request names a channel, host or episode that does not exist. It gets status 404."""


def route_ending(view: ChannelView, last_hop: int | None) -> list[HopView]:
    route, index = [], last_hop
    while index is not None:
        route.append(view.hops[index])
        index = route[-1].after
    return route[::-1]


class Views:
    """Builds the bodies for one request, from one snapshot of the controller and one of the lab."""

    def __init__(self, poller: Poller, fresh: bool = False) -> None:
        self.snapshot = poller.snapshot(fresh)
        self.poller, self.network, self.lab = poller, poller.network, poller.lab
        self.by_name = {view.channel.name: view for view in self.snapshot.channels}
        self.streams = {stream.channel.name: stream for stream in self.lab.streams} if self.lab else {}
        self._now = poller.now() - poller.zero
        self._samples: defaultdict[str, dict[str, StatsSample | None]] = defaultdict(dict)
        if self.lab:
            stale = self._now - self.lab.time > MAX_SAMPLE_AGE
            for name, host, sample in self.lab.receivers:
                self._samples[name][host] = None if stale else sample

    def find(self, name: str) -> ChannelView:
        if name not in self.by_name:
            raise NotFoundError(unknown_name_error("channel", name, self.by_name))
        return self.by_name[name]

    def chosen(self, name: str | None) -> list[ChannelView]:
        return list(self.by_name.values()) if name is None else [self.find(name)]

    @cached_property
    def switches_down(self) -> set[str]:
        failed = self.lab.failed_switches if self.lab else frozenset()
        return {s for s in self.network.switches if s in failed or s not in self.snapshot.switches_up}

    @cached_property
    def links_down(self) -> list[str]:
        up = self.snapshot.ports_up - (self.lab.failed_ends if self.lab else frozenset())
        return [link_id(link) for link in self.network.links if link.forward.switch_port not in up]

    def status(self) -> models.Status:
        clock = self.lab.clock if self.lab else None
        return models.Status(
            api_version=models.API_VERSION,
            version=VERSION,
            mode="sim" if clock else "lab" if self.lab else "controller",
            title=self.lab.title if self.lab else "stand-alone controller",
            time_s=in_seconds(self._now),
            controller=self.poller.controller,
            topology_revision=self.poller.revision,
            switches=len(self.network.switches),
            links=len(self.network.links),
            switches_down=sorted(self.switches_down, key=natural_key),
            links_down=self.links_down,
            messages=dict(self.snapshot.messages),
            clock=models.Clock(**asdict(clock)) if clock else None,
        )

    def topology(self) -> models.Topology:
        def direction(arc: Arc) -> models.Direction:
            return models.Direction(
                delay_ms=in_ms(arc.delay), cost=arc.cost, bandwidth_mbit=arc.bandwidth / MBIT
            )

        down = set(self.links_down)
        return models.Topology(
            revision=self.poller.revision,
            switches=[
                models.Switch(name=name, x=round(x, 5), y=round(y, 5), up=name not in self.switches_down)
                for name, (x, y) in self.poller.positions().items()
            ],
            links=[
                models.Link(
                    id=link_id(link),
                    a=link.forward.switch,
                    a_port=link.forward.port,
                    b=link.back.switch,
                    b_port=link.back.port,
                    up=link_id(link) not in down,
                    forward=direction(link.forward),
                    back=direction(link.back),
                )
                for link in self.network.links
            ],
            hosts=[
                models.Host(name=host.name, switch=host.switch, port=host.port, address=host.address)
                for host in self.network.hosts
            ],
        )

    def channel(self, view: ChannelView) -> models.Channel:
        channel, stream = view.channel, self.streams.get(view.channel.name)
        return models.Channel(
            name=channel.name,
            group=channel.group,
            sources=[source.name for source in channel.sources],
            source_switches=[source.switch for source in channel.sources],
            rate_mbit=channel.rate / MBIT,
            delay_bound_ms=in_ms(channel.delay_bound),
            protocol=view.protocol,
            lab_traffic=bool(stream and stream.traffic),
            settings=settings_of(stream or Stream(channel), in_lab=stream is not None),
        )

    def members(self, view: ChannelView) -> list[models.Member]:
        known = {member.switch_port: member for member in view.members}
        # The lab's receivers are members even while the controller cannot hear them.
        for host in self._samples[view.channel.name]:
            if (switch_port := self.network.host(host).switch_port) not in known:
                known[switch_port] = MemberView(switch_port, MemberState.WAITING, "", "", False, None, None)
        members = [self._member(view, member) for member in known.values()]
        return sorted(members, key=lambda member: natural_key(member.host))

    def _member(self, view: ChannelView, member: MemberView) -> models.Member:
        name, host = view.channel.name, host_name(self.network, member.switch_port)
        route, second = route_ending(view, member.after), route_ending(view, member.second_after)
        switch, port = member.switch_port
        measured = None
        if sample := self._samples[name].get(host):
            measured = models.Measured(at="host", **asdict(sample))
        elif member.reached and (rate := self.poller.rates.rate_mbit((name, switch))) is not None:
            measured = models.Measured(at="switch", rate_mbit=rate)
        dead = switch not in self.snapshot.switches_up
        return models.Member(
            channel=name,
            host=host,
            switch=switch,
            port=port,
            standing=MemberState.REFUSED if dead else member.state,
            on_detour=any(hop_view.detour for hop_view in route),
            on_second_path=any(hop_view.second_tree for hop_view in route),
            reason=switch_down_reason(switch) if dead else member.reason,
            delay_bound_ms=in_ms(view.channel.delay_bound),
            planned_delay_ms=in_ms(sum(hop_view.delay for hop_view in route)) if member.reached else None,
            path=[*(hop_view.switch_port[0] for hop_view in route), switch] if member.reached else [],
            second_path=[*(hop_view.switch_port[0] for hop_view in second), switch] if second else [],
            second_delay_ms=in_ms(sum(hop_view.delay for hop_view in second)) if second else None,
            protection=member.protection.level if member.protection else None,
            protection_reason=member.protection.reason if member.protection else "",
            lab_receiver=host in self._samples[name],
            measured=measured,
        )

    def tree(self, view: ChannelView) -> models.Tree:
        first = [each for each in view.hops if not each.second_tree]
        second = [each for each in view.hops if each.second_tree]
        return models.Tree(
            channel=view.channel.name,
            cost=sum(each.cost for each in first),
            links=self._hops(each.switch_port for each in first if not each.detour),
            detour_links=self._hops(each.switch_port for each in first if each.detour),
            second_cost=sum(each.cost for each in second),
            second_links=self._hops(each.switch_port for each in second),
            detours=[
                models.Detour(protects=hop(self.network, switch_port), links=self._hops(switch_ports))
                for switch_port, switch_ports in view.detours
                if switch_port in self.network.arcs
            ],
        )

    def _hops(self, switch_ports: Iterable[SwitchPort]) -> list[models.Hop]:
        return [
            hop(self.network, switch_port) for switch_port in switch_ports if switch_port in self.network.arcs
        ]

    def reservations(self) -> list[models.Reservation]:
        rates: defaultdict[SwitchPort, Counter[str]] = defaultdict(Counter)
        second_trees: defaultdict[SwitchPort, dict[str, float]] = defaultdict(dict)
        for each in self.snapshot.reservations:
            name, is_second_tree = each.owner()
            rates[each.switch, each.port][name] += each.rate
            if is_second_tree:
                second_trees[each.switch, each.port][name] = each.rate / MBIT
        background = dict(self.snapshot.background)
        return [
            models.Reservation(
                **hop(self.network, switch_port).model_dump(),
                reserved_mbit=sum(rates[switch_port].values()) / MBIT,
                background_mbit=background.get(switch_port, 0) / MBIT,
                reservable_mbit=arc.reservable / MBIT,
                channels={name: rate / MBIT for name, rate in rates[switch_port].items()},
                second_trees=second_trees[switch_port],
            )
            for switch_port, arc in self.network.arcs.items()
            if switch_port in rates or background.get(switch_port)
        ]

    def state(self) -> models.State:
        views = self.chosen(None)
        return models.State(
            status=self.status(),
            channels=[self.channel(view) for view in views],
            members=[member for view in views for member in self.members(view)],
            trees=[self.tree(view) for view in views],
            reservations=self.reservations(),
            episodes=self.poller.event_stream.episodes.summaries(),
        )
