"""All of a secret is left out of a server's id, and nothing else is."""

import pytest

from onceward.adapters.mcp.config.secrets import command_without_named


@pytest.mark.parametrize(
    ("words", "blanked"),
    [
        (["--no-auth", "staging"], "staging"),
        (["--auth", "/data/prod"], "/data/prod"),
        (["--token-url", "https://a.example"], "https://a.example"),
        (["--api-key", "/x7+Kq"], "secret"),
        (["--auth", "ann:x7"], "secret"),
        (["--password=x7&K=q;1,'"], "--password=secret"),
        (["PGPASSWORD=x7&Kq1"], "PGPASSWORD=secret"),
        (["Password=x7&Kq1;Db=prod"], "Password=secret;Db=prod"),
        (["Db=prod;Password=x7&K,1;Port=1"], "Db=prod;Password=secret;Port=1"),
        (["https://a.example?token=x,7&readonly"], "https://a.example?token=secret&readonly"),
        (['{"token": "x 7&\\"K", "db": "prod"}'], '{"token": "secret", "db": "prod"}'),
        (["TOKEN=x7; serve /data/prod"], "TOKEN=secret; serve /data/prod"),
        (["Authorization: Bearer x7"], "Authorization: secret"),
    ],
)
def test_what_is_blanked(words, blanked):
    assert command_without_named(words)[-1] == blanked
