import logging.handlers

from qoscast.apps.user_log import USER_LOG, start_user_log


def test_only_warnings_are_given_once_and_no_record_reaches_the_root_logger(monkeypatch):
    monkeypatch.setattr(USER_LOG, "handlers", [])
    monkeypatch.setattr(logging.root, "handlers", [root := logging.handlers.BufferingHandler(10)])
    records = start_user_log()
    for number in 1, 2:
        USER_LOG.info("switch 100%s connects")
        USER_LOG.warning("no meters")
        USER_LOG.warning(f"link {number} drops full frames", extra={"about": "MTU"})
        USER_LOG.error("link fails")
    assert [records.get().message for _ in range(records.qsize())] == [
        *("switch 100%s connects", "no meters", "link 1 drops full frames", "link fails"),
        *("switch 100%s connects", "link fails"),
    ]
    assert root.buffer == []
