from qoscast.cli import main

main(prog_name="qoscast")
