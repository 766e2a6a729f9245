"""A host's path and delay budget on a channel, or why it is not served."""

from dataclasses import replace

from qoscast.apps.rpc.snapshot import HopView
from qoscast.controller.agent.routing_tables import RoutingTables
from qoscast.controller.event_text import describe_member_event
from qoscast.controller.model.channel import (
    BY_DETOUR,
    BY_SECOND_PATH,
    Channel,
    MemberEvent,
    MemberState,
    out_of_reach_reason,
    switch_down_reason,
)
from qoscast.controller.model.errors import unknown_name_error
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.controller.model.units import MS, format_delay, format_rate, in_ms, plain
from qoscast.web import models
from qoscast.web.api.views import NotFoundError, Views, route_ending
from qoscast.web.names import hop


def explain(views: Views, channel_name: str, host: str) -> models.Explanation:
    view, network = views.find(channel_name), views.network
    channel, members = view.channel, {member.host: member for member in views.members(view)}
    switch_ports = {each.name: each.switch_port for each in network.hosts}
    switch_ports |= {name: (member.switch, member.port) for name, member in members.items()}
    host = next(
        (each.name for each in network.hosts if each.address == host and host not in switch_ports), host
    )
    if host not in switch_ports:
        raise NotFoundError(unknown_name_error("host", host, switch_ports))
    member, switch_port = members.get(host), switch_ports[host]
    tables = RoutingTables(
        link for link in network.links if link.forward.switch_port in views.snapshot.ports_up
    )
    delays = (tables.least_delay(source.switch, switch_port[0]) for source in channel.sources)
    least = min((delay for delay in delays if delay is not None), default=None)

    own = next((each for each in view.members if each.switch_port == switch_port), None)
    route = route_ending(view, own.after if own else None)
    total = sum(hop_view.delay for hop_view in route)
    served = member is not None and member.planned_delay_ms is not None
    summary = (
        _describe_member(channel, member)
        if member
        else _describe_non_member(views, channel, switch_port, least)
    )
    return models.Explanation(
        channel=channel.name,
        host=host,
        served=served,
        summary=f"{host} {summary}",
        standing=member.standing if member else None,
        delay_bound_ms=in_ms(channel.delay_bound),
        planned_delay_ms=in_ms(total) if served else None,
        spare_ms=in_ms(channel.delay_bound - total) if served else None,
        switching_ms=in_ms(sum(network.arcs[each.switch_port].allowance for each in route))
        if served
        else None,
        least_delay_ms=None if least is None else in_ms(least),
        legs=_legs(network, route),
        second_legs=_legs(network, route_ending(view, own.second_after if own else None)),
        member=member,
    )


def _legs(network: Network, route: list[HopView]) -> list[models.Leg]:
    legs, total = [], 0
    for hop_view in route:
        total += hop_view.delay
        way = hop(network, hop_view.switch_port).model_dump()
        legs.append(
            models.Leg(**way, delay_ms=in_ms(hop_view.delay), total_ms=in_ms(total), detour=hop_view.detour)
        )
    return legs


def _describe_member(channel: Channel, member: models.Member) -> str:
    member_event = MemberEvent(
        0, channel.name, member.switch, member.port, member.standing, reason=member.reason
    )
    if (planned := member.planned_delay_ms) is None:
        if member.standing is MemberState.SERVED:  # Its rules are not there yet.
            member_event = replace(member_event, state=MemberState.WAITING)
        return describe_member_event(member_event)
    if member.on_detour or member.on_second_path:
        way = BY_SECOND_PATH if member.on_second_path else BY_DETOUR
        detour = replace(member_event, state=MemberState.CUT_OFF, served_by=way)
        detour = replace(detour, delay=round(planned * MS), path=tuple(member.path))
        return describe_member_event(detour, bound=channel.delay_bound)
    spare = channel.delay_bound / MS - planned
    left = f"{plain(spare)} ms to spare" if spare >= 0 else f"{plain(-spare)} ms too late"
    return f"is served: planned {plain(planned)} ms of {format_delay(channel.delay_bound)}, {left}"


def _describe_non_member(views: Views, channel: Channel, switch_port: SwitchPort, least: int | None) -> str:
    if any(source.switch_port == switch_port for source in channel.sources):
        return f"is a source of {channel.name}, so it is not a member"
    absent = f"has not joined {channel.name}"
    if switch_port[0] in views.switches_down:
        return f"{absent}, and {switch_down_reason(switch_port[0])}"
    if not channel.sources:
        return f"{absent}, which has no source yet"
    if least is None or least > channel.delay_bound:
        return f"{absent}, and would be refused: {out_of_reach_reason(channel, least)}"
    room = f", if the links have {format_rate(channel.rate)} free" if channel.rate else ""
    return f"{absent}; its quickest path takes {format_delay(least)}, within the bound{room}"
