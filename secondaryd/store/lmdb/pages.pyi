from secondaryd.store.lmdb.cursor import KeyCursor

class Mapping:
    length: int
    def __init__(self, fd: int, length: int) -> None: ...

class PageCursor(KeyCursor):
    def __init__(self, mapping: Mapping, file_size: int, page_size: int, root: int) -> None: ...
