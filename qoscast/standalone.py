"""`qoscast controller`: its socket, its state file, and what it prints."""

import errno
import os
import signal
import socket
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from ipaddress import ip_address
from pathlib import Path

from apps.launcher import choose_hub
from apps.standalone.story import Line, Story, Tone
from apps.standalone.wording import standing_limits
from controller.charting.chart import Charter
from controller.charting.settings import Settings
from controller.model.channel import Channel, Notice, Standing
from controller.model.errors import InputError, MachineError, naming
from controller.model.network import Endpoint, Host
from controller.model.units import SECOND, format_delay, format_rate
from controller.protocols.fleet import Fleet
from mininet_topos.configuration import read_configuration
from mininet_topos.playing.narration import describe_notice
from qoscast.terminal import Terminal
from qoscast.web.launch import Dashboard

OPENFLOW_PORT, LOOPBACK = 6653, "127.0.0.1"
SPARE_FOLDER = Path("/var/tmp")
POLL_SECONDS = 0.05
CHANNELS_LISTED = 10
_STYLES: dict[Tone, str | None] = {"plain": None, "good": "green", "bad": "bold red", "limit": "yellow"}
_TONES: dict[Standing, Tone] = {Standing.SERVED: "good", Standing.REFUSED: "limit", Standing.CUT_OFF: "limit"}


def parse_listen(text: str) -> tuple[str, int]:
    """HOST:PORT, either of them alone, or [IPv6]:PORT. A missing host is loopback."""
    host, colon, port = text.strip().removeprefix("tcp:").rpartition(":")
    if (not colon and not port.isdecimal()) or port.endswith("]"):
        host, port = host + colon + port, str(OPENFLOW_PORT)
    if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535) or (":" in host and host[0] != "["):
        raise InputError(f"cannot read {text[:60]!r}; write it like 127.0.0.1:6653 or [::1]:6653")
    return host.strip("[]") or LOOPBACK, int(port)


def _joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def open_listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, UnicodeError, TypeError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            raise MachineError(
                f"port {port} on {host} is taken, perhaps by another controller (`ss -ltnp` shows which). "
                f"End that, or use --listen {_joined(host, port % 65535 + 1)} and give the switches that port"
            ) from None
        cause = os.strerror(number) if number and number > 0 else "no such host"
        raise MachineError(f"cannot listen on {_joined(host, port)}: {cause}") from None


def default_state_file(host: str, port: int) -> Path:
    """A user without a home of their own gets a folder in /var/tmp, which also outlasts a reboot."""
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "qoscast"
    name = f"controller-{host.replace(':', '_')}-{port}.json"
    for folder in home, SPARE_FOLDER / f"qoscast-{os.geteuid()}":
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and (folder == home or folder.lstat().st_uid == os.geteuid()):
                return folder / name
    return home / name


@contextmanager
def claimed(state_file: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
    import fcntl

    with ExitStack() as stack:
        try:
            state_file.parent.mkdir(parents=True, exist_ok=True)
            if state_file.exists():
                if not state_file.is_file():
                    raise OSError(0, "it is not a regular file")
                state_file.open("rb").close()
            lock = stack.enter_context(state_file.with_name(f"{state_file.name}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            cause = "another controller is using it" if isinstance(error, BlockingIOError) else error.strerror
            raise MachineError(
                f"cannot keep the state in {state_file}: {cause}. Name a file with --state"
            ) from None
        yield


def _terms(channel: Channel) -> str:
    sources = " and ".join(source.name for source in channel.sources)
    share = f"reserves {format_rate(channel.rate)}" if channel.rate else "best effort"
    return f"{channel.group} from {sources}, {share}, bound {format_delay(channel.delay_bound)}"


class Narrator:
    def __init__(self, fleet: Fleet, charter: Charter, story: Story, terminal: Terminal) -> None:
        self._fleet, self._charter, self._story, self._terminal = fleet, charter, story, terminal
        self._heard = 0
        self._latest: defaultdict[str, dict[Endpoint, Notice]] = defaultdict(dict)
        fleet.channel_watchers.insert(0, self._on_channel)  # Before its members are served.

    def _on_channel(self, channel: Channel, added: bool) -> None:
        self._story.tell(f"channel {channel.name} {f'opens: {_terms(channel)}' if added else 'closes'}")

    def catch_up(self) -> None:
        notices, self._heard = self._fleet.notices[self._heard :], len(self._fleet.notices)
        lines = [*self._story.take(), *filter(None, map(self._line, notices))]
        for name in self._latest.keys() - self._fleet.channels.keys():
            del self._latest[name]
        for line in sorted(lines, key=lambda line: line.time):
            when = datetime.fromtimestamp(time.time() - (time.monotonic_ns() - line.time) / SECOND)
            self._terminal.say(f"{when.time().isoformat('milliseconds')}  {line.text}", _STYLES[line.tone])

    def _line(self, notice: Notice) -> Line | None:
        end, latest = (notice.switch, notice.port), self._latest[notice.channel]
        history = [latest.pop(end)] if end in latest else []
        if notice.standing is not Standing.LEFT:
            latest[end] = notice
        if history and replace(notice, time=history[0].time) == history[0]:
            return None
        text = describe_notice(notice, self._host_at(end), history)
        return Line(notice.time, _TONES.get(notice.standing, "plain"), f"  {text}") if text else None

    def _host_at(self, end: Endpoint) -> Host:
        """The chart hears of a host a moment before the network does."""
        charter = self._charter
        host = self._fleet.network.host_at.get(end)
        host = host or next((each for each in charter.located_hosts() if each.end == end), None)
        return host or Host(f"the host at {charter.describe(end)}", *end, 0)


def _introduce(
    settings: Settings, overridden: set[str], host: str, state_file: Path, terminal: Terminal
) -> None:
    terminal.progress(f"State: {state_file}")
    for note in settings.notes:
        terminal.progress(f"Note: {note}")
    if not ip_address(host).is_loopback:
        terminal.progress(
            "Note: OpenFlow is not authenticated here; whoever reaches this port can act as a switch"
        )
    if overridden:
        terminal.say(
            f"Deleted or changed through the API in an earlier run: {', '.join(sorted(overridden))}. "
            "That stands until you edit the channel's configuration or remove the state file",
            "yellow",
        )
    for channel in [each for each in settings.channels if each.name not in overridden][:CHANNELS_LISTED]:
        terminal.progress(f"Channel {channel.name}: {_terms(channel)}; it opens once a source is found")
    terminal.progress("What it cannot enforce on this network:")
    for limit in standing_limits(settings):
        terminal.progress(f"  {limit}")


def run_controller(
    config: str | None, listen: str, state_file: Path | None, dashboard: Dashboard | None
) -> None:
    with naming("--listen"):
        address = parse_listen(listen)
    settings, terminal = read_configuration(config), Terminal()
    with ExitStack() as stack:
        listener = stack.enter_context(open_listener(*address))
        host, port = listener.getsockname()[:2]
        state_file = state_file or default_state_file(host, port)
        stack.enter_context(claimed(state_file))
        api_socket = None
        if dashboard:
            stack.callback(dashboard.close)
            api_socket = dashboard.start_without_lab()
        choose_hub()
        from apps.standalone.service import Service

        service = Service(settings, state_file)
        narrator = Narrator(service.apps.agents.fleet, service.charter, service.story, terminal)
        # An exception from a handler would land in whichever green thread happened to run.
        endings: list[int] = []
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, lambda number, _: endings.append(number))
        _introduce(settings, service.apps.agents.overridden, host, state_file, terminal)
        service.start(listener, api_socket)
        if dashboard:
            terminal.say(dashboard.greeting, "bold")
        terminal.say(f"Listening for OpenFlow 1.3 switches on {_joined(host, port)}. Ctrl-C ends it.", "bold")
        while not endings:
            service.run_for(POLL_SECONDS)
            narrator.catch_up()
        service.apps.recovery.save()
        if signal.SIGHUP not in endings:
            terminal.say("Stopped. The switches keep their rules, so streams flow on until the next start.")
