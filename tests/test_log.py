import json

from secondaryd import log

VALUES = {"zone": b"\x07example\0", "serial": 7, "error": 'no "reply"\n', "key": None}
MESSAGE = r'primary failed: zone=example. serial=7 error="no \"reply\"\n"'


def test_text_json_and_an_embedding_program_get_one_grammar(capfd, caplog, monkeypatch):
    monkeypatch.setattr(log._Output, "least", 0)
    monkeypatch.setattr(log._Output, "render", None)
    log.warning("primary failed", **VALUES)
    for form in "text", "json":
        log.configure(form)
        log.warning("primary failed", **VALUES)
    text, as_json = capfd.readouterr().err.splitlines()
    assert caplog.messages == [MESSAGE]
    assert text.split(" ", 2)[1:] == ["warning", MESSAGE]
    assert list(json.loads(as_json).values())[1:] == ["warning", "primary failed", "example.", 7, VALUES["error"]]
