"""Measures qoscast against its targets and its floors. Start with `benchmarks/run.py --list`."""
