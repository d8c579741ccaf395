"""Table files as people save them: bytes to cells, and cells to named columns of text."""
