from secondaryd.worker import strangers


def test_a_flood_shuts_out_neither_known_hosts_nor_other_strangers():
    known = strangers.KnownHosts(memoryview(bytearray(strangers.TABLE_BYTES)), b"secret")
    known.add(primary := bytes([192, 0, 2, 1]))
    limit = strangers.StrangerLimit(known)
    assert sum(limit.admits(bytes([10, 0, 0, 9]), 0) for _ in range(5000)) == 2 * strangers.FROM_ONE
    assert limit.admits(bytes([10, 0, 0, 8]), 0)
    forged = sum(limit.admits(number.to_bytes(4), 0) for number in range(5000))
    assert forged < 2 * strangers.FROM_ALL
    assert all(limit.admits(primary, 0) for _ in range(5000))
