import mmap
import random
from collections import Counter

from secondaryd.answer.zone_counts import WORDS, ZoneCounts


def test_another_process_reads_exactly_what_was_counted():
    words, rng = memoryview(mmap.mmap(-1, 8 * WORDS)).cast("q"), random.Random(1)
    writer, reader = ZoneCounts(words, bytes(16)), ZoneCounts(words, bytes(16))
    asked = [b"\5%05d\0" % rng.randrange(8000) for _ in range(12_000)]
    for origin in asked:
        writer.add(writer.claim(origin))
    expected = Counter(asked) | Counter({b"\0": 0})
    assert {origin: reader.of(origin) for origin in expected} == expected
    assert reader.of(b"\5other\0") == 0
