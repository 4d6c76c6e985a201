"""How an operator reaches a running daemon: the control socket, the HTTP listener, and what they show."""
