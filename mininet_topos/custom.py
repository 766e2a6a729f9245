"""sudo mn --custom mininet_topos/custom.py --topo qoscast,TOPOLOGY --link tc --controller remote

`mn` runs this with the system's Python, which lacks our packages, so qoscast's own Python reads the topology.
`mn` also copies every global here over its own, hence the imports inside the function.
"""


def qoscast_topo(*words: object, **options: object) -> object:
    import shutil
    import subprocess
    import sys
    from pathlib import Path

    def stop(message: str) -> SystemExit:
        # After any other exception, mn removes every bridge on the machine and kills programs by name.
        print(f"error: {message}", file=sys.stderr)
        return SystemExit(2)

    # mn has split waxman:nodes=9,seed=2 at its commas and equals signs.
    parts = [*map(str, words), *(f"{key}={value}" for key, value in options.items())]
    if not parts:
        raise stop("name a topology, as in --topo qoscast,topohub:topozoo/Abilene")
    root = Path(qoscast_topo.__code__.co_filename).resolve().parents[1]  # mn sets no __file__.
    # The root is a clone, or PREFIX/lib/python3.N/site-packages/qoscast.
    commands = [root / ".venv/bin/qoscast", *(prefix / "bin/qoscast" for prefix in list(root.parents)[3:4])]
    command = next((each for each in commands if each.is_file()), shutil.which("qoscast"))
    if command is None:
        raise stop(f"qoscast is not set up; run `sudo python3 {root}/mininet_topos/run.py --check` once")
    try:
        result = subprocess.run(
            ["env", "PYTHONDONTWRITEBYTECODE=1", str(command), "topo", "--mininet", "--", ",".join(parts)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
        )
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    if result.returncode:
        raise SystemExit(2)
    script: dict = {}  # type: ignore[type-arg]
    exec(result.stdout, script)
    return script["topos"]["qoscast"]()


topos = {"qoscast": qoscast_topo}
