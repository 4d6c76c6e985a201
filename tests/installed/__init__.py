"""Trials of the files in dist/. `make try-dist` builds those and runs these; `make test` does not collect them."""
