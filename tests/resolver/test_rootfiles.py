import pytest

from secondaryd.errors import SecondarydError
from secondaryd.resolver.rootfiles import read_anchors, read_hints
from secondaryd.resolver.settings import UpstreamServer
from tests.resolver.engine.signer import Signer

SIGNER = Signer("z.test.")
DS = SIGNER.ds_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    "text",
    [f"z.test. IN DS {DS}", f"; café\r\nz.test 60 DS ( {DS[:30]}\r\n {DS[30:]} )\r\n", f"z.test. IN 5 DS {DS} ; x\n\n"],
)
def test_anchors_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "anchors").write_bytes(text.encode(encoding))
    assert [record._replace(ttl=3600) for record in read_anchors(tmp_path / "anchors")] == [SIGNER.ds]


def test_hints_give_the_addresses_of_the_roots_servers(tmp_path):
    text = ". 3600000 NS A.ROOT.\nA.ROOT. 3600000 A 192.0.2.1\n   AAAA 2001:DB8::1\nother. A 192.0.2.2\n"
    (tmp_path / "hints").write_text(text)
    assert read_hints(tmp_path / "hints", 5353) == (
        UpstreamServer("192.0.2.1", 5353),
        UpstreamServer("2001:db8::1", 5353),
    )


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_anchors, None, "cannot read .*file: no such file"),
        (read_anchors, "", "file: no DS or DNSKEY record"),
        (read_anchors, "\nz.test. DS one two three", "file:2: "),
        (
            read_anchors,
            f"z.test. DS 1 3 1 {'ab' * 20}",
            "no anchor for z.test. is a zone key with a supported algorithm",
        ),
        (read_anchors, "z.test. DNSKEY 0 3 15 AAAA", "no anchor for z.test. is a zone key"),
        (read_hints, ". NS a.root.", "file: no address of a root server"),
    ],
)
def test_a_useless_file_is_explained(tmp_path, read, text, message):
    if text is not None:
        (tmp_path / "file").write_text(text)
    with pytest.raises(SecondarydError, match=message):
        read(tmp_path / "file")
