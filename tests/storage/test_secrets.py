import pytest

from somtab.storage.secrets import redact


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("postgresql://me:hunter2@db:5432/mlflow", "postgresql://***@db:5432/mlflow"),
        ("at https://token@host/x, twice http://a:b@c", "at https://***@host/x, twice http://***@c"),
        ("https://me:p@ss/w0rd@host", "https://***@host"),
        ("https://me:12345@host", "https://***@host"),
        ("mysql://db/x?password=hunter2&ssl=1", "mysql://db/x?password=***&ssl=1"),
        ("https://h/k?X-Amz-Signature=abc", "https://h/k?X-Amz-Signature=***"),
    ],
)
def test_credentials_are_hidden(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "models:/somtab@champion",
        "http://127.0.0.1:5000/models/somtab@champion",
        "sqlite:////home/me@work/mlflow.db",
        "s3://bucket/runs",
    ],
)
def test_other_addresses_are_left_alone(text):
    assert redact(text) == text
