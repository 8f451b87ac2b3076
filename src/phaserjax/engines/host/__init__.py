"""The parts of `stream`: the programs that play its blocks from the host."""
