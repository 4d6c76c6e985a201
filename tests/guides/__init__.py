"""Follows the manual's guides as a reader would, against real servers.

`page.py` reads a guide's code blocks, `machine.py` is one host that they are typed on, `reader.py` follows them and
compares what is printed, and `network.py` sets up the servers that the guides take as given.
"""
