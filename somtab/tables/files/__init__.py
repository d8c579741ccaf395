"""Reading table files as people save them: bytes to cells, cells to columns, columns to values."""
