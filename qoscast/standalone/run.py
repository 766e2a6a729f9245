"""Starts the stand-alone controller, and runs it until a signal ends it."""

import signal
from contextlib import ExitStack
from ipaddress import ip_address
from pathlib import Path

from qoscast.apps.discovery.log_messages import general_limits
from qoscast.apps.hub_choice import choose_hub
from qoscast.apps.user_apps.check import checked_app_files
from qoscast.controller.config.standalone import StandaloneConfig
from qoscast.controller.model.errors import error_context
from qoscast.standalone.config_file import read_configuration
from qoscast.standalone.console_log import ConsoleLog
from qoscast.standalone.listener import joined, open_listener, parse_listen
from qoscast.standalone.state_file import claimed, default_state_file
from qoscast.terminal import CHANNELS_LISTED, Terminal, channel_terms, setting_terms
from qoscast.web.launch import Dashboard

POLL_SECONDS = 0.05


def run_controller(
    config: str | None,
    listen: str,
    state_file: Path | None,
    apps: tuple[Path, ...],
    dashboard: Dashboard | None,
) -> None:
    with error_context("--listen"):
        address = parse_listen(listen)
    settings, terminal = read_configuration(config), Terminal()
    user_apps = checked_app_files(apps)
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
        from qoscast.apps.standalone import StandaloneController

        service = StandaloneController(settings, state_file, user_apps)
        console_log = ConsoleLog(
            service.apps.agents.control_plane, service.topology_db, service.user_log, terminal
        )
        # An exception from a handler would land in whichever green thread happened to run.
        endings: list[int] = []
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, lambda number, _: endings.append(number))
        _introduce(settings, service.apps.agents.overridden, host, state_file, terminal)
        service.start(listener, api_socket)
        if dashboard:
            terminal.say(dashboard.greeting, "bold")
        terminal.say(f"Listening for OpenFlow 1.3 switches on {joined(host, port)}. Ctrl-C ends it.", "bold")
        while not endings:
            service.run_for(POLL_SECONDS)
            console_log.print_new()
        service.apps.restart.save()
        if signal.SIGHUP not in endings:
            terminal.say("Stopped. The switches keep their rules, so the streams keep flowing.")


def _introduce(
    settings: StandaloneConfig, overridden: set[str], host: str, state_file: Path, terminal: Terminal
) -> None:
    terminal.progress(f"State file: {state_file}")
    for note in settings.notes:
        terminal.progress(f"Note: {note}")
    if not ip_address(host).is_loopback:
        terminal.progress(
            "Note: OpenFlow is not authenticated here; whoever reaches this port can act as a switch"
        )
    if overridden:
        terminal.say(
            f"Deleted or changed through the API in an earlier run: {', '.join(sorted(overridden))}. "
            "This stays so until you edit the channel's configuration or remove the state file",
            "yellow",
        )
    for channel in [each for each in settings.channels if each.name not in overridden][:CHANNELS_LISTED]:
        terminal.progress(
            f"Channel {channel.name}: {channel_terms(channel)}; it opens once a source is found"
        )
    terminal.explain(setting_terms(settings.channels), as_progress=True)
    terminal.progress("What the controller cannot enforce on this network:")
    for limit in general_limits(settings):
        terminal.progress(f"  {limit}")
