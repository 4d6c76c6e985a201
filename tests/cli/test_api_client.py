"""Commands that reach a daemon with --server."""

from tests.harness.ports import free_port
from tests.harness.servers import Configured
from tests.net.certificates import Authority


def test_a_certificate_of_an_unknown_authority_names_the_option(cli, tmp_path):
    authority = Authority(tmp_path)
    cert, key = authority.issue("ns.test")
    (tokens := tmp_path / "tokens").write_text("token\n")
    port, web = free_port(), free_port()
    text = (
        f'[server]\nlisten = "127.0.0.1:{port}"\nstate_dir = "state"\n'
        f'[http]\nlisten = "127.0.0.1:{web}"\ntoken_file = "{tokens}"\ntls_cert = "{cert}"\ntls_key = "{key}"\n'
        '[zones."fleet.invalid"]\ncatalog = "produce"\n'
    )
    remote = "ready", "--server", f"https://127.0.0.1:{web}", "--token-file", tokens
    with Configured(tmp_path / "daemon", text, port) as daemon:
        daemon.until(lambda: cli(*remote, "--tls-ca", authority.path).code == 0)
        code, out, err = cli(*remote)
    assert code > 0 and "is not accepted" in out + err and "--tls-ca FILE" in out + err
