"""The EXPIRE opcode: its messages, the plan for a change, and the fan-out to caches."""
