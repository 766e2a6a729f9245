"""All that a protocol may see and do at one switch, for one channel."""

from collections import deque
from collections.abc import Callable, Hashable, Mapping

from controller.model.channel import Channel, no_room_reason
from controller.model.network import Arc
from controller.model.units import SECOND
from controller.station.adjacency import Adjacency, Handover
from controller.station.events import LinkUp, Signalled
from controller.station.ledger import Ledger
from controller.station.messages import Letter, Message
from controller.station.outbox import Outbox
from controller.station.tables import Routes

MAX_HOPS = 20_000


class Switchboard:
    """One switch's links, routes and outgoing letters, shared by its channels."""

    def __init__(
        self,
        name: str,
        routes: Routes,
        editions: Mapping[str, int],
        refusing: Mapping[tuple[str, str], str],
        direct: bool,
    ) -> None:
        self.refusing = refusing
        """By switch and channel: why it takes no rules. A switch looks up only itself and its neighbours."""
        self.direct = direct
        self.name = name
        self.routes = routes
        self.outbox = Outbox()
        self.ledger = Ledger()
        self.adjacencies: dict[int, Adjacency | Handover] = {}
        self.arrived: deque[tuple[int | None, Letter]] = deque()
        self._editions = editions

    def connect(self, link: LinkUp) -> None:
        self.adjacencies[link.arc.port] = (Handover if self.direct else Adjacency)(link, self.outbox)
        self.ledger.open(link.arc)

    def edition(self, channel: str) -> int:
        return self._editions.get(channel, 0)

    def relay(self, letter: Letter) -> None:
        """Pass a letter on by least delay. It is lost if there is no route; its sender asks again."""
        assert letter.to is not None
        if letter.to == self.name:
            self.arrived.append((None, letter))
            return
        arc = self.routes.next_hop(letter.to)
        if arc is not None and arc.port in self.adjacencies and letter.hops < MAX_HOPS:
            self.adjacencies[arc.port].send(
                Letter(letter.channel, letter.message, letter.to, letter.hops + 1, letter.edition)
            )


class Station:
    def __init__(self, board: Switchboard, channel: Channel) -> None:
        self.channel = channel
        self.name = board.name
        self.routes = board.routes
        self.source_ports = [source.port for source in channel.sources if source.switch == board.name]
        self.is_source = bool(self.source_ports)
        self.crossing = min(channel.delay_bound, 2 * SECOND)
        """How long crossing the tree can take. Timers scale with it; the cap is for bounds meant as "any"."""
        self.outbox = board.outbox
        self._edition = board.edition(channel.name)
        self._board = board

    @property
    def now(self) -> int:
        return self.outbox.now

    @property
    def arcs(self) -> list[Arc]:
        return [adjacency.arc for adjacency in self._board.adjacencies.values()]

    def on_the_wire(self, time: int) -> int:
        """A wait for messages. Handed over inside the controller, all arrive before any timer fires."""
        return 0 if self._board.direct else time

    def arc(self, port: int) -> Arc:
        return self._board.adjacencies[port].arc

    def session(self, port: int) -> int | None:
        """Changes when the link fails and returns; None while it is down."""
        adjacency = self._board.adjacencies.get(port)
        return adjacency.session if adjacency else None

    def admits(self, port: int) -> bool:
        return self._board.ledger.admits(port, self.channel) and not self._refusal_on(port)

    @property
    def refusal(self) -> str:
        """Why this switch cannot carry the channel, if it cannot."""
        return self._board.refusing.get((self.name, self.channel.name), "")

    def _refusal_on(self, port: int) -> str:
        if not (refusing := self._board.refusing):
            return ""
        return self.refusal or refusing.get((self.arc(port).peer, self.channel.name), "")

    def available(self, port: int) -> int:
        return self._board.ledger.available(port, self.channel)

    def hold(self, port: int, holder: Hashable) -> None:
        self._board.ledger.hold(port, self.channel, holder)

    def release(self, port: int, holder: Hashable) -> None:
        self._board.ledger.release(port, self.channel, holder)

    def turn_away(self, arc: Arc, member: str) -> str:
        """Promise to tell the member when this link has room, and give the reason."""
        self._board.ledger.turn_away(arc.port, self.channel, member)
        return self._refusal_on(arc.port) or no_room_reason(self.channel, arc, self.available(arc.port))

    def send(self, port: int, message: Message) -> None:
        name = self.channel.name
        self.outbox.emit(Signalled(name, message.label))
        self._board.adjacencies[port].send(Letter(name, message, None, 0, self._edition))

    def send_to(self, switch: str, message: Message) -> None:
        if switch != self.name:
            self.outbox.emit(Signalled(self.channel.name, message.label))
        self._board.relay(Letter(self.channel.name, message, switch, 0, self._edition))

    def sources_in_reach(self) -> list[str]:
        """Their switches, nearest first."""
        delays = {source.switch: self.routes.least_delay(source.switch) for source in self.channel.sources}
        return [switch for _, switch in sorted((d, switch) for switch, d in delays.items() if d is not None)]

    def tell_source(self, message: Message) -> None:
        for nearest in self.sources_in_reach()[:1]:
            self.send_to(nearest, message)

    def start_timer(
        self, name: Hashable, delay: int, action: Callable[[], object], housekeeping: bool = False
    ) -> None:
        self.outbox.start_timer((self.channel.name, name), delay, action, housekeeping)

    def cancel_timer(self, name: Hashable) -> None:
        self.outbox.cancel_timer((self.channel.name, name))

    def timer_is_running(self, name: Hashable) -> bool:
        return self.outbox.is_running((self.channel.name, name))
