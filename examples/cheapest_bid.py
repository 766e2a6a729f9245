"""A protocol of your own: every switch on the tree bids for a new member, and the cheapest bid wins.

qoscast route waxman:nodes=30 --source s1 --members s7,s12,s25 --delay-bound 40ms --protocol cheapest_bid.py
"""

PARAMETERS = {"extra_wait_ms": 50}  # A channel's `parameters` replace these defaults.


def on_join(switch):
    """Runs at the member's switch. It is called again after a failure, or if no branch arrives."""
    switch.memory["bids"] = []
    switch.send_to(switch.source, "ask", member=switch.name)
    # Wait for `ask` to reach the source, and for the slowest bid that could keep the bound.
    wait = switch.least_delay_ms(switch.source) + switch.delay_bound_ms + switch.parameters["extra_wait_ms"]
    switch.after(wait, lambda: choose(switch))


def on_message(switch, message):
    member = message.data["member"]
    if message.kind == "ask" and switch.delay_ms is not None:
        for child in switch.children:
            switch.send(child, "ask", member=member)
        if switch.delay_ms + switch.least_delay_ms(member) <= switch.delay_bound_ms:
            pass_bid_on(switch, member, bidder=switch.name, cost=0)
    elif message.kind == "bid" and switch.name == member:
        switch.memory.setdefault("bids", []).append((message.data["cost"], message.data["bidder"]))
    elif message.kind == "bid" and switch.delay_ms is None:  # A switch on the tree makes its own bid.
        pass_bid_on(switch, **message.data)
    elif message.kind == "grow" and (link := switch.next_hop(member)):
        switch.extend(link, "grow", member=member)


def pass_bid_on(switch, member, bidder, cost):
    link = switch.next_hop(member)
    if link and link.has_room:
        switch.send(link, "bid", member=member, bidder=bidder, cost=cost + link.cost)


def choose(switch):
    """Without a bid it does nothing, and the member is refused after three attempts."""
    if switch.memory.get("bids"):
        _, bidder = min(switch.memory["bids"])
        switch.send_to(bidder, "grow", member=switch.name)
