"""Names, records, messages, EDNS options, TSIG and serials. No I/O."""
