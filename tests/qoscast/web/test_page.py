"""The page in real Chromium, without a lab."""

import os

import pytest
from playwright.sync_api import expect

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Metrics, build_network
from qoscast.controller.model.units import MS
from qoscast.controller.sim.simulator import Simulator
from tests.browser import chromium, opened, part

SWITCH, HOST, CHANNEL = "<i>s</i>", '"><i>h', "<img src=x>&amp;"


pytestmark = pytest.mark.skipif(not chromium() and not os.environ.get("CI"), reason="chromium is not on PATH")


def test_names_stay_text_and_nothing_unmeasured_is_shown(shared_rig, request):
    link = Metrics(2 * MS)
    network = build_network(["a", SWITCH], [("a", SWITCH, link, link)] * 2, {"h1": "a", HOST: SWITCH})
    rig, channel = shared_rig, Channel(CHANNEL, "239.1.1.1", network.host("h1"), 20 * MS)
    usual = rig.replace_network(Simulator(network, [channel]))
    request.addfinalizer(lambda: rig.replace_network(usual))
    rig.join(CHANNEL, HOST)
    with opened(rig.address) as page:
        expect(page.locator("#channels button")).to_have_text([CHANNEL])
        assert "token" not in page.url
        expect(page.locator("#map .switch")).to_contain_text([SWITCH])
        expect(page.locator("#receivers :is(.rate, .lost, .delay)")).to_have_text(["\N{EN DASH}"] * 3)
        expect(page.locator("#measured-note")).to_contain_text("Loss and delay are not measured")
        expect(page.locator("#restore-all")).to_be_hidden()
        assert (
            len(set(page.locator("#map .hit").evaluate_all("all => all.map(p => p.getAttribute('d'))"))) == 2
        )
        part(page, f"host {HOST}, served").click()
        expect(page.locator("#explanation")).to_contain_text(f"{HOST} is served: planned 2 ms of 20 ms")
        part(page, f"switch {SWITCH}").hover()
        expect(page.locator("#tip")).to_contain_text(f"Hosts: {HOST}")
        page.locator("#episodes button").click()
        page.click("#replay-next")
        expect(page.locator("#caption")).to_contain_text(f"{HOST} joins")
        expect(page.locator("#replay-title")).to_contain_text(CHANNEL)
        assert page.locator("i, main img").count() == 0

        page.click("#replay-close")
        dots = {"name": "..", "group": "239.1.1.2", "sources": ["h1"], "delay_bound": 9}
        assert rig.call("POST", "/channels", dots)[0] == 201
        page.locator("#channels").get_by_text("..", exact=True).click()
        page.click("#change-channel")
        page.fill("dialog [name=delay_bound]", "7ms")
        page.click("#form-submit")
        expect(page.locator("#delay-heading")).to_contain_text("bound 7")


def test_a_channel_is_made_hitless_and_its_trees_are_drawn_apart(rig):
    def drawn(kind, *links):
        labels = page.locator(f"#map .link.{kind}")
        expect(labels).to_have_count(len(links))
        assert {each.get_attribute("aria-label") for each in labels.all()} == {f"link {k}" for k in links}

    with opened(rig.address) as page:
        page.click("#change-channel")
        expect(page.locator("dialog [name=protect]")).to_have_value("true")
        page.select_option("dialog [name=protect]", "hitless")
        page.fill("dialog [name=delay_bound]", "4ms")
        page.click("#form-submit")
        expect(page.locator("#form-error")).to_contain_text("m would lose it")
        page.fill("dialog [name=delay_bound]", "20ms")
        page.click("#form-submit")
        expect(page.locator("#receivers [data-host=m]")).to_contain_text("not hitless")
        rig.settle()
        drawn("on-second-tree", "s - b", "b - m")
        drawn("on-tree", "s - a", "a - m")
        expect(page.locator("#second-tree-key")).to_be_visible()
        expect(page.locator("#receivers [data-host=m]")).not_to_contain_text("not hitless")
        part(page, "host m, served").click()
        expect(page.locator("#explanation")).to_contain_text("Second path: s > b (4 ms) > m (8 ms)")

        with rig.acting(settle=False) as sim:
            sim.set_link(sim.network.links[0], False)
            sim.run_until(sim.now() + MS)
        expect(page.locator("#receivers [data-host=m]")).to_contain_text("on its second path")
        page.locator("#episodes button", has_text="is changed").first.click()
        expect(page.locator("#chart .is-channel")).to_contain_text("is changed")
        page.click("#replay-close")
        page.select_option("#link-labels", "cost")
        expect(page.locator("#map .link-label", has_text="2")).to_have_count(2)

        rig.settle()
        page.locator("#episodes button.repair").first.click()
        page.locator("#chart .is-member .box.second_path").click(force=True)
        expect(page.locator("#caption b")).to_contain_text("m is on its second path")
        expect(part(page, "host m, second_path")).to_be_visible()
        drawn("on-second-tree", "s - b", "b - m")
        page.locator("#chart .is-message .row").first.dispatch_event("click")
        expect(page.locator("#caption b")).to_contain_text("tells m to leave the tree")


NAMES_SHOWN = """async (messages) => {
    const { MessageMarkers } = await import('/static/messages.js');
    const map = document.querySelector('#map');
    const layer = map.appendChild(document.createElementNS(map.namespaceURI, 'g'));
    const level = (y) => ({ link: { a: 's' }, curve: { at: (share) => ({ x: 400 * share, y }) } });
    const links = new Map([100, 102, 200, 300].map((y) => [y, level(y)]));
    const markers = new MessageMarkers({ unit: 15, links, layers: { messages: layer } });
    for (const [name, link] of messages) markers.showStep({ link, switch: 's', message: { name } }, 1);
    while (layer.children.length < messages.length) await new Promise(requestAnimationFrame);
    return [...layer.querySelectorAll('text')].map((text) => getComputedStyle(text).display !== 'none');
}"""


def test_a_message_is_named_once_and_never_over_another_name(rig):
    with opened(rig.address) as page:
        messages = [["setup", 100], ["leave", 102], ["notify", 200], ["setup", 300]]
        assert page.evaluate(NAMES_SHOWN, messages) == [True, False, True, False]
