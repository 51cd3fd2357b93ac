"""Which Postgres URLs are taken, what they mean, and that no error shows a password."""

import traceback

import pytest
from psycopg import pq

from onceward.store import StoreError, open_store
from onceward.store.postgres.url import Address
from tests.store.journals import Journal


def everything_about(error):
    shown = traceback.format_exception(error)
    while error:
        shown.append(repr(error))
        error = error.__cause__ or error.__context__
    return "".join(shown)


@pytest.mark.parametrize(
    "rest",
    [
        "me:hunter@second@localhost/db",
        "me:hunter/second@localhost/db",
        "me:1234/hunter@localhost/db",
        "me:hunter?x@second@localhost/db",
        "me:hunter%zz@localhost/db",
        "me:hunter%00@localhost/db",
        "me:hunter%ff@localhost/db",
        pytest.param(
            "me:hunter second@localhost/db",
            marks=pytest.mark.skipif(pq.version() < 180000, reason="libpq 17 takes a bare space"),
        ),
        "me:hunter@[::1/db",
        "me:hunter",
        "localhost/db?password=hunter&second",
        "localhost?password=hunter@second",
        "localhost/db&password=hunter",
        "localhost/db?sslmode=require?password=hunter",
        "localhost/db?password=first&hunter=second",
        "me:1234/first?hunter=second@localhost/db",
        "me:first@second/third?hunter=fourth@localhost/db",
    ],
)
@pytest.mark.parametrize("scheme", ["postgresql", "postgresql+asyncpg"])
def test_a_malformed_url_is_refused_without_being_quoted(scheme, rest):
    with pytest.raises(StoreError, match="malformed") as raised:
        open_store(f"{scheme}://{rest}")
    assert "hunter" not in everything_about(raised.value)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("postgres://me:hunter@localhost:1/db?sslpassword=hunter", "me@localhost:1/db"),
        ("POSTGRESQL://localhost/db?user=me@corp&password=hunter", "me@corp@localhost/db"),
        ("postgresql://me:hunter%40%2F@[::1]:1/db", "me@/db?host=::1&port=1"),
    ],
)
def test_a_store_is_named_without_its_password(url, shown):
    assert repr(open_store(url)) == f"<Store postgresql://{shown}>"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("flavour=hunter", "`flavour`.*remove it"),
        ("sslmode=require&pgbouncer=true", "`pgbouncer`.*a pooler is noticed"),
        ("sslMode=require", "`sslMode`.*did you mean `sslmode`"),
        ("statement_cache_size=0", "`statement_cache_size`"),
        ("password=hunter&schema=public", "`schema`"),
        ("password=hunter&sslmod=require", "did you mean `sslmode`"),
        ("ssl=require&sslmode=disable", "`ssl` and `sslmode` disagree"),
        ("password=hunter=second", "malformed"),
    ],
)
def test_an_option_that_is_not_taken_is_named(options, said):
    url = f"postgresql://me:hunter@localhost/db?{options}"
    with pytest.raises(StoreError, match=said) as raised:
        open_store(url)
    assert "hunter" not in everything_about(raised.value)


@pytest.mark.parametrize(
    ("driver", "options", "meaning"),
    [
        ("", "ssl=true", {"sslmode": "require"}),
        ("", "application_name=a+b&", {"application_name": "a+b"}),
        ("+psycopg", "sslmode=verify-full&prepare_threshold=0", {"sslmode": "verify-full"}),
        ("+psycopg2", "options=-c+search_path=app", {"options": "-c search_path=app"}),
        ("+psycopg2", "host=a:1&host=b&host=c%3A3", {"host": "a,b,c", "port": "1,,3"}),
        ("+psycopg_async", "host=/run/a:b:c", {"host": "/run/a:b:c"}),
        ("+asyncpg", "ssl=verify-ca&prepared_statement_cache_size=0", {"sslmode": "verify-ca"}),
        ("+asyncpg", "ssl=False&timeout=3", {"sslmode": "disable", "connect_timeout": "3"}),
        ("+pg8000", "unix_sock=/run/a:b/.s.PGSQL.6432", {"host": "/run/a:b", "port": "6432"}),
    ],
)
def test_other_spellings_mean_what_they_do_in_sqlalchemy(driver, options, meaning):
    settings = Address(f"postgresql{driver}://me:a?b@localhost/db?{options}").settings
    usual = {"user": "me", "password": "a?b", "host": "localhost", "dbname": "db"}
    assert settings == usual | meaning


def test_every_spelling_reaches_the_same_store(postgres_url, opened):
    journal = Journal(opened(postgres_url)).add()
    for driver in "psycopg", "psycopg2", "asyncpg":
        url = postgres_url.replace("://", f"+{driver}://") + "&ssl=disable"
        assert Journal(opened(url)).stored() == journal.entries
