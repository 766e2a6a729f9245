import pytest

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import parse_delay, parse_rate, parse_time


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_delay, "5", 5_000_000),
        (parse_delay, "5 MS", 5_000_000),
        (parse_delay, "0.2s", 200_000_000),
        (parse_delay, "250\N{MICRO SIGN}s", 250_000),
        (parse_delay, "1e-3", 1000),
        (parse_time, "2", 2_000_000_000),
        (parse_rate, "2", 2_000_000),
        (parse_rate, "800kbit", 800_000),
        (parse_rate, "1 gbps", 10**9),
        (parse_rate, "1.5Mbit/s", 1_500_000),
        (parse_rate, "3Mb/s", 3_000_000),
        (parse_rate, "94 Kbits/sec", 94_000),
        (parse_delay, "40msec", 40_000_000),
        (parse_delay, "7 microseconds", 7000),
        (parse_time, "2 minutes", 120_000_000_000),
    ],
)
def test_quantities(parse, text, value):
    assert parse(text) == value


def test_decimal_delays_add_up_exactly():
    assert parse_delay("0.1") + parse_delay("0.2") == parse_delay("0.3")


@pytest.mark.parametrize("text", ["", "fast", "-1", "nan", "inf", "1e999", "5 parsecs", "1,5", True, [1]])
@pytest.mark.parametrize("parse", [parse_delay, parse_time, parse_rate])
def test_nonsense_is_an_input_error(parse, text):
    with pytest.raises(InputError):
        parse(text)


def test_a_capital_b_may_be_bytes():
    with pytest.raises(InputError, match="write 24Mbit for bytes, or 3Mbit for bits"):
        parse_rate("3MB/s")
