"""What a release made public is still there. Later releases may add, but not remove or change.

pin.py wrote each JSON file in this folder, under the release that names it.
"""

import json

import pin
import pytest

import smfi

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(pin.FOLDER.glob("*.json"))}


def released(section):
    cases = [
        pytest.param(title, pinned, id=f"{release}-{title}")
        for release, interface in RELEASES.items()
        for title, pinned in interface[section].items()
    ]
    assert cases
    return pytest.mark.parametrize(("title", "pinned"), cases)


def keeps(now, before):
    """Whether all that was there still is, in the same order."""
    return [each for each in now if each in before] == before


def accepts_old_calls(now, before):
    """New arguments need defaults, and new positional ones must come last."""
    for kind in now.keys() | before.keys():
        new, old = now.get(kind, []), before.get(kind, [])
        in_place = keeps(new, old) if kind == "keyword_only" else new[: len(old)] == old
        if kind == "var_keyword" and not new:  # the keywords that it passed on are now named
            in_place = "keyword_only" in now
        optional = kind.startswith("var_") or all("=" in each for each in new if each not in old)
        if not (in_place and optional):
            return False
    return True


def assert_members_kept(owner, pinned):
    for name, before in pinned.items():
        now = pin.member(owner, name)
        if isinstance(before, dict) and isinstance(now, dict):
            assert accepts_old_calls(now, before), f"{name} took {before}, and now takes {now}"
        elif before != "refused":  # what was refused may come to be answered
            assert now == before, name


def assert_labels_kept(frame, pinned):
    for kind, now in pin.labels(frame).items():
        assert keeps(now, pinned[kind]), f"{kind} were {pinned[kind]}, and are now {now}"


@released("modules")
def test_public_names(title, pinned):
    assert set(pinned) <= set(pin.MODULES[title].__all__)
    assert_members_kept(pin.MODULES[title], pinned)


@released("objects")
def test_members(title, pinned):
    made = pin.OBJECTS[title]()
    if (kind := title.replace(",", " ").split()[0]) in ("Model", "Results"):
        assert isinstance(made, getattr(smfi, kind))
    assert_members_kept(made, pinned)


@released("frames")
def test_columns_of_returned_frames(title, pinned):
    assert_labels_kept(pin.FRAMES[title](), pinned)


@released("datasets")
def test_bundled_data(title, pinned):
    assert title in smfi.datasets.names()
    assert_labels_kept(smfi.datasets.load(title), pinned)


@released("command")
def test_command(title, pinned):
    arguments = pin.command()[title]
    for name, before in pinned.items():
        now = arguments[name]
        assert set(before["choices"]) <= set(now["choices"]) or not now["choices"], name
        assert now | {"choices": before["choices"]} == before, name
    assert not [name for name, now in arguments.items() if now["required"] and name not in pinned]


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(smfi.SmfiError, ValueError)
    assert issubclass(smfi.SmfiWarning, UserWarning)


@pytest.mark.parametrize(
    ("later", "accepted"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, new=0, *, other=0, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda renamed, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_only_additions_to_a_signature_pass(later, accepted):
    before = pin.signature(lambda a, b=1, *, c=2: 0)
    assert accepts_old_calls(pin.signature(later), before) == accepted
