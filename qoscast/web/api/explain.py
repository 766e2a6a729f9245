"""A host's path and delay budget on a channel, or why it is not served."""

from dataclasses import replace

from controller.model.channel import (
    BY_DETOUR,
    Channel,
    Notice,
    Standing,
    out_of_reach_reason,
    switch_down_reason,
)
from controller.model.errors import unknown
from controller.model.network import Endpoint
from controller.model.units import MS, format_delay, format_rate, in_ms, plain
from controller.station.tables import RoutingTables
from mininet_topos.playing.narration import describe_notice
from qoscast.web import models
from qoscast.web.api.views import NotFoundError, Views, route_to
from qoscast.web.names import hop


def explain(views: Views, channel_name: str, host: str) -> models.Explanation:
    view, network = views.find(channel_name), views.network
    channel, members = view.channel, {member.host: member for member in views.members(view)}
    ends = {each.name: each.end for each in network.hosts}
    ends |= {name: (member.switch, member.port) for name, member in members.items()}
    host = next((each.name for each in network.hosts if each.address == host and host not in ends), host)
    if host not in ends:
        raise NotFoundError(unknown("host", host, ends))
    member, end = members.get(host), ends[host]
    tables = RoutingTables(link for link in network.links if link.forward.end in views.overview.ends_up)
    delays = (tables.least_delay(source.switch, end[0]) for source in channel.sources)
    least = min((delay for delay in delays if delay is not None), default=None)

    route = next((route_to(view, each) for each in view.members if each.end == end), [])
    legs, total = [], 0
    for crossing in route:
        total += crossing.delay
        way = hop(network, crossing.end).model_dump()
        legs.append(
            models.Leg(**way, delay_ms=in_ms(crossing.delay), total_ms=in_ms(total), detour=crossing.detour)
        )
    served = member is not None and member.planned_delay_ms is not None
    return models.Explanation(
        channel=channel.name,
        host=host,
        served=served,
        summary=f"{host} {_verdict(channel, member) if member else _outsider(views, channel, end, least)}",
        standing=member.standing if member else None,
        delay_bound_ms=in_ms(channel.delay_bound),
        planned_delay_ms=in_ms(total) if served else None,
        spare_ms=in_ms(channel.delay_bound - total) if served else None,
        switching_ms=in_ms(sum(network.arcs[each.end].allowance for each in route)) if served else None,
        least_delay_ms=None if least is None else in_ms(least),
        legs=legs,
        member=member,
    )


def _verdict(channel: Channel, member: models.Member) -> str:
    notice = Notice(0, channel.name, member.switch, member.port, member.standing, reason=member.reason)
    if (planned := member.planned_delay_ms) is None:
        if member.standing is Standing.SERVED:  # Its rules are not there yet.
            notice = replace(notice, standing=Standing.WAITING)
        return describe_notice(notice)
    if member.on_detour:
        detour = replace(notice, standing=Standing.CUT_OFF, served_by=BY_DETOUR)
        detour = replace(detour, delay=round(planned * MS), path=tuple(member.path))
        return describe_notice(detour, bound=channel.delay_bound)
    spare = channel.delay_bound / MS - planned
    left = f"{plain(spare)} ms to spare" if spare >= 0 else f"{plain(-spare)} ms too late"
    return f"is served: planned {plain(planned)} ms of {format_delay(channel.delay_bound)}, {left}"


def _outsider(views: Views, channel: Channel, end: Endpoint, least: int | None) -> str:
    if any(source.end == end for source in channel.sources):
        return f"is a source of {channel.name}, so it is not a member"
    absent = f"has not joined {channel.name}"
    if end[0] in views.switches_down:
        return f"{absent}, and {switch_down_reason(end[0])}"
    if not channel.sources:
        return f"{absent}, which has no source yet"
    if least is None or least > channel.delay_bound:
        return f"{absent}, and would be refused: {out_of_reach_reason(channel, least)}"
    room = f", if the links have {format_rate(channel.rate)} free" if channel.rate else ""
    return f"{absent}; its quickest path takes {format_delay(least)}, within the bound{room}"
