"""A member's news, in words."""

from controller.model.channel import Notice, Standing
from controller.model.network import Host
from controller.model.units import MS, format_delay

OPTIMIZER = "optimizer"


def describe_notice(notice: Notice, host: Host, history: list[Notice]) -> str:
    before = history[-1].standing if history else Standing.LEFT
    who = f"{notice.channel}: {host.name}"
    match notice.standing:
        case Standing.SERVED:
            route = f"{' > '.join(notice.path)}, planned {format_delay(notice.delay or 0)}"
            by = f" by {notice.served_by}" if notice.served_by else ""
            if before is Standing.CUT_OFF:
                return f"{who} is repaired{by} after {(notice.time - history[-1].time) / MS:.0f} ms: {route}"
            if before is Standing.SERVED and notice.served_by == OPTIMIZER:
                return f"{who} moves to a cheaper tree: {route}"
            return f"{who} moves to {route}" if before is Standing.SERVED else f"{who} is served{by}: {route}"
        case Standing.CUT_OFF:
            return f"{who} is on a detour" if notice.served_by else f"{who} is cut off"
        case Standing.STANDBY:
            return f"{who} stands by: the quorum is full"
        case Standing.REFUSED:
            return f"{who} is refused: {notice.reason}"
        case Standing.LEFT:
            return f"{who} has left the tree"
    return ""
