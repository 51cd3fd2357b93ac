import pytest

from onceward import Authority, Proxy


def test_a_saved_key_is_private_to_its_owner_and_never_overwritten(tmp_path):
    school, path = Authority.generate("école"), tmp_path / "key.pem"
    school.save(path)
    with pytest.raises(FileExistsError):
        Authority.generate("other").save(path)
    loaded = Authority.load(path)
    assert (loaded, loaded.name, loaded.sign(b"x")) == (school, "école", school.sign(b"x"))
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_public_half_cannot_sign(tmp_path):
    school = Authority.generate("school")
    school.public().save(tmp_path / "key.pem")
    loaded = Authority.load(tmp_path / "key.pem")
    assert loaded == school
    with pytest.raises(ValueError, match="no private key"):
        loaded.sign(b"x")


@pytest.mark.parametrize("content", [b"", b"\xff\xfe", b"-----BEGIN PRIVATE KEY-----\ncut"])
def test_a_file_that_is_no_key_is_named(tmp_path, content):
    (tmp_path / "key.pem").write_bytes(content)
    with pytest.raises(ValueError, match=r"key\.pem does not hold"):
        Authority.load(tmp_path / "key.pem")


def test_a_run_stores_only_the_public_half(tmp_path):
    school = Authority.generate("school")
    with Proxy(tmp_path / "s.db") as proxy, proxy.run("run", workflow="a", authority=school) as run:
        run.restore("start", consent=school)
    stored, private = (tmp_path / "s.db").read_bytes(), school._private.private_bytes_raw()
    assert school.public_key.hex().encode() in stored
    assert private not in stored
    assert private.hex().encode() not in stored
