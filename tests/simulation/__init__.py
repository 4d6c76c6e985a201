"""A seeded simulation of one zone's refresh, in virtual time. docs/reliability.md describes it.

`scenario` turns a seed into a story, `primaries` models the other servers, and `rules` judges what is seen. None of
them imports the code under test. `bare` plays a story to the refresh machine alone, and `stack` to a whole server.
"""
