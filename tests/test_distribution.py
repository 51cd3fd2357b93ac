"""The parts of `make dist-check` that need no network."""

import tomllib

import pytest
from packaging.requirements import Requirement

from tests.distribution import (
    CORE_EXTRAS,
    CORE_TESTS,
    FRAMEWORK_TESTS,
    pin_at_floor,
    requirements_of,
)
from tests.test_manual import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_extra_is_in_all_and_has_its_floors_tested():
    core, frameworks = requirements_of(PROJECT)
    extras = dict(PROJECT["optional-dependencies"])
    assert Requirement(*extras.pop("all")).extras == {*frameworks, *CORE_EXTRAS} == {*extras}
    assert all(frameworks.values())
    assert all({*extras[name]} <= {*core, *frameworks.get(name, ())} for name in extras)
    assert all((ROOT / "tests" / each).exists() for each in CORE_TESTS + FRAMEWORK_TESTS)


def test_a_floor_that_cannot_be_installed_fails_the_check():
    assert pin_at_floor("Some_Name[fast]>=3.2,<4", {"some-name": "3.2.1"}) == "Some_Name==3.2.1"
    with pytest.raises(SystemExit, match=r"lowest that can is 3\.20\.0"):
        pin_at_floor("name>=3.2", {"name": "3.20.0"})
    with pytest.raises(SystemExit, match="has no floor"):
        pin_at_floor("name<4", {"name": "1.0"})
