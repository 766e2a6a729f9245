"""`qoscast hitless` refuses bad input before it touches an interface. tests/lab has it at work."""

import pytest


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (['x"; flush'], "an interface's name must be"),
        (["absent0", "10.0.0.1"], "not a routable multicast group"),
        (["absent0", "--timeout", "0"], "--timeout: must be from 1s"),
        (["absent0", "239.1.1.1", "--undo"], "--undo takes only the interface"),
    ],
)
def test_bad_input_gets_one_error(qoscast, arguments, cause):
    result = qoscast("hitless", *arguments)
    assert result.exit_code == 2 and cause in result.stderr
