"""Folders on a disk or in S3, with writes that happen whole or not at all."""
