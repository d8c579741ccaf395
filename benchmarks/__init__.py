"""Speed and memory, measured beside TabICLv2. Run `python -m benchmarks --help` in a checkout."""
