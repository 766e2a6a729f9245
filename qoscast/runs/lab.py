"""`qoscast lab`, up to the moment that it enters its own namespaces."""

import time

from qoscast.apps.user_apps.check import checked_app_files
from qoscast.controller.model.errors import QoscastError
from qoscast.exit_codes import report_error
from qoscast.mininet_topos import bootstrap
from qoscast.mininet_topos.lab.limits import check_size
from qoscast.mininet_topos.scenarios.scenario import Execute
from qoscast.reports.captures import choose_ports
from qoscast.runs.request import Request
from qoscast.runs.summary import introduce
from qoscast.terminal import Terminal
from qoscast.web.launch import Dashboard


def run_lab(
    request: Request, prompt: bool, check: bool, command: list[str], dashboard: Dashboard | None
) -> int:
    started = time.monotonic()
    scenario, terminal = request.load(), Terminal(request.as_json)
    if (prompt or dashboard) and request.scenario is None:
        scenario = scenario.without_events()
    check_size(scenario)
    ports = choose_ports(scenario.network, request.capture)
    user_apps = checked_app_files(request.apps)
    origin = request.origin("lab", *(["--cli"] if prompt else ["--dashboard"] if dashboard else []))
    bootstrap.require_root(command)
    from qoscast.mininet_topos.lab import namespaces, sudo_user
    from qoscast.mininet_topos.lab.x11 import XDisplay
    from qoscast.runs.session import Session

    if any(isinstance(action, Execute) and action.as_user for _, action in scenario.events):
        sudo_user.require_user()
    if not check:
        introduce(scenario, request, terminal)
        if scenario.videos and not dashboard:
            terminal.progress("Note: add --dashboard to see the video")
    before_installing = time.monotonic()
    bootstrap.ensure_programs(bootstrap.PROGRAMS | (bootstrap.VIDEO_PROGRAMS if scenario.videos else {}))
    started += time.monotonic() - before_installing
    session = Session(
        request, scenario, origin, terminal, ports, prompt, dashboard, started, user_apps, XDisplay()
    )

    def isolated() -> int:
        try:
            return session.check() if check else session.run()
        except QoscastError as error:
            return report_error(error)

    return namespaces.run_isolated(isolated)
