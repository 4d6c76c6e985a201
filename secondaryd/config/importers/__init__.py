"""The configurations of BIND, NSD and Knot DNS, turned into ours."""
