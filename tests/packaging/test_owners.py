"""Things that have one owner, checked on the source."""

import ast
from pathlib import Path

from secondaryd.control import commands, protocol
from secondaryd.daemon.handlers import DaemonHandlers

PACKAGE = Path(__file__).parents[2] / "secondaryd"
NODES = [
    (str(path.relative_to(PACKAGE)), node)
    for path in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text()))
]


def assigning(*names):
    """The files that assign to such an attribute of anything but `self`."""
    return {
        file
        for file, node in NODES
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and node.attr in names
        and ast.unparse(node.value) != "self"
    }


def calling(*endings):
    return {file for file, node in NODES if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(endings)}


def outside(files, *folders):
    return {file for file in files if not file.startswith(folders)}


def test_one_module_assigns_a_zones_stored_state_and_settings():
    assert assigning("stored", "header", "hold", "config", "retired", "is_frozen") == {"zones/table.py"}


def test_only_edits_and_the_list_of_zones_write_that_state():
    writers = calling(".zones.put", "HOLDS.put", "KEPT_BACK.put", "KEPT_BACK.delete", "draft.publish")
    assert outside(writers, "store/") == {"zones/edits.py", "zones/relisting.py"}


def test_only_peers_and_the_resolver_open_outgoing_dns_sockets():
    dialling = calling("sock.connect", "socket.connect", ".connect_ex", "create_connection", "open_tcp_stream")
    sending = calling(".sendto", ".sendmsg", "ConnectedUdp")
    assert outside(dialling | sending, "peers/", "resolver/") == {
        "control/client.py",  # The control socket
        "daemon/restart/stand_in.py",  # systemd's
        "net/batch.py",  # Replies
        "net/hosts.py",  # It asks the kernel for a route, and sends nothing.
        "traffic/outputs.py",  # dnstap's Unix socket
        "net/sockets.py",  # It connects a listening socket to itself, to stop it receiving.
    }


def test_every_stored_table_is_declared():
    assert calling("txn.table", "StateTable") == {"store/tables.py"}


def test_one_class_starts_our_child_processes():
    starting = calling("Popen", "open_process", "run_process", "subprocess.call", "subprocess.run", "os.fork")
    assert outside(starting, "cli/demo/") == {
        "runtime/child.py",
        "runtime/init.py",  # The same program, under another id
        "daemon/restart/successor.py",  # Another release, which outlives us
        "fanout/drivers/command.py",  # The operator's own program
    }


def test_every_command_has_one_handler():
    kinds = protocol.Command, protocol.StreamCommand
    declared = [one for kind in kinds for one in kind.__subclasses__() if one.__module__ == commands.__name__]
    methods = [getattr(DaemonHandlers, name) for name in dir(DaemonHandlers)]
    handled = [method.handles for method in methods if hasattr(method, "handles")]
    assert sorted(handled, key=str) == sorted(declared, key=str) != []


def test_one_function_makes_files_in_memory():
    assert calling("memfd_create") == {"runtime/memfd.py"}
